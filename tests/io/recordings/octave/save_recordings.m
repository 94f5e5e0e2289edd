% Makes the files beside this one:  octave save_recordings.m
% test_recording.py builds the same numbers in NumPy.
save_header_format_string('# Created by Octave');
[b, l, w, a] = ndgrid(1:3, 1:2, 1:6, 1:2);
all_samples = sin(b + 2 * l + 3 * w + 5 * a) + 1i * cos(b .* l + w .* a);
pilots = [1 -1 1 1 0; 1 1 -1 1 -1; -1 1 1 0 0; 1 1 1 -1 0];
pilot_lengths = [4 5 3 4];
gains = [1 2 0 4; 5 6 7 8];
noise_power = 0.5;
names = {'received', 'pilots', 'pilot_lengths', 'gains', 'noise_power'};

received = all_samples;
save('-v6', 'v6.mat', names{:});
save('-hdf5', 'hdf5.mat', names{:});
received = single(all_samples);
pilot_lengths = int32(pilot_lengths');
save('-v7', 'v7_single.mat', names{:});
received = all_samples(:, :, :, 1);
save('-v7', 'one_antenna.mat', names{:});
