import struct
import zipfile
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import torch
from helpers import SMALL

import gfra_torch as gfra
from gfra_torch.io.recordings.truth_file import write_recording

OCTAVE = Path(__file__).parent / "octave"


def arrays_of(tmp_path, scenario=SMALL, count=3):
    write_recording(tmp_path / "clean.npz", scenario.sample(count), {})
    return dict(np.load(tmp_path / "clean.npz"))


def as_matlab_holds_it(values):
    values = np.asarray(values, complex if np.iscomplexobj(values) else float)
    while values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    return np.atleast_2d(values)


def save_mat(path, arrays, version):
    arrays = {name: as_matlab_holds_it(values) for name, values in arrays.items()}
    if version == "7.3":
        hdf5storage.savemat(str(path), arrays, store_python_metadata=False)
    else:
        scipy.io.savemat(path, arrays, do_compression=version == "7")


def save_big_endian_mat(path, arrays):
    """Version 5, as a big-endian machine writes it; no library here can."""

    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    content = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI"
    for name, values in ((name, as_matlab_holds_it(values)) for name, values in arrays.items()):
        parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
        body = element(6, struct.pack(">II", 6 + 0x800 * (len(parts) - 1), 0))
        body += element(5, np.array(values.shape, ">i4").tobytes()) + element(1, name.encode())
        content += element(
            14, body + b"".join(element(9, p.astype(">f8").tobytes("F")) for p in parts)
        )
    path.write_bytes(content)


def assert_same(found, expected):
    torch.testing.assert_close(found.received, expected.received)
    torch.testing.assert_close(found.snr, expected.snr)
    torch.testing.assert_close(found.codebook.matrix, expected.codebook.matrix)


def test_a_written_recording_reads_back(tmp_path):
    arrays_of(tmp_path)
    assert_same(gfra.read_recording(tmp_path / "clean.npz"), SMALL.sample(3).observation)


@pytest.mark.parametrize("version", ["5", "7", "7.3", "big-endian"])
@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 3),
        ({}, 1),
        ({"num_antennas": 1}, 3),
        ({"num_antennas": 1}, 1),
        ({"num_aps": 1}, 2),
        ({"num_ues": 1, "num_active": 1}, 3),
        ({"num_aps": 1, "num_antennas": 1}, 1),
    ],
)
def test_matlab_files_read_as_the_npz_does(tmp_path, version, changes, count):
    arrays, path = arrays_of(tmp_path, SMALL.replace(**changes), count), tmp_path / "r.mat"
    save_big_endian_mat(path, arrays) if version == "big-endian" else save_mat(
        path, arrays, version
    )
    assert_same(gfra.read_recording(path), gfra.read_recording(tmp_path / "clean.npz"))


@pytest.mark.parametrize("antennas", [1, 2])
def test_a_single_window_needs_no_window_axis(tmp_path, antennas):
    arrays = arrays_of(tmp_path, SMALL.replace(num_antennas=antennas), 1)
    arrays |= {"received": arrays["received"][0], "noise_power": arrays["noise_power"][0]}
    arrays["gains_db"] = 10 * np.log10(arrays.pop("gains")[0])
    save_mat(tmp_path / "r.mat", arrays, "7.3")
    swapped = {name: np.asfortranarray(x, x.dtype.newbyteorder(">")) for name, x in arrays.items()}
    np.savez_compressed(tmp_path / "r.npz", **swapped)
    for name in ("r.mat", "r.npz"):
        assert_same(
            gfra.read_recording(tmp_path / name), gfra.read_recording(tmp_path / "clean.npz")
        )


@pytest.mark.parametrize("name", ["v6", "v7_single", "hdf5", "one_antenna"])
def test_files_that_octave_saved(name):
    b, ap, w, a = np.indices((3, 2, 6, 2)) + 1
    received = np.sin(b + 2 * ap + 3 * w + 5 * a) + 1j * np.cos(b * ap + w * a)
    received = received[..., :1] if name == "one_antenna" else received
    pilots = [[1, -1, 1, 1, 0], [1, 1, -1, 1, -1], [-1, 1, 1, 0, 0], [1, 1, 1, -1, 0]]
    gains = [[1, 2, 0, 4], [5, 6, 7, 8]]
    expected = gfra.Observation.from_arrays(received.astype(np.complex64), pilots, 0.5, gains)
    assert_same(gfra.read_recording(OCTAVE / f"{name}.mat"), expected)


def test_gains_that_all_windows_share_are_held_once(tmp_path):
    arrays = arrays_of(tmp_path)
    arrays |= {"received": arrays["received"].astype(complex), "gains": arrays["gains"][0]}
    np.savez(tmp_path / "r.npz", **arrays)
    observation = gfra.read_recording(tmp_path / "r.npz")
    assert (
        observation.with_noise(2 * observation.noise_power).snr.untyped_storage().nbytes()
        == 5 * 24 * 4
    )


def test_a_shape_with_two_readings_is_not_guessed(tmp_path):
    arrays = {
        "received": np.ones((4, 4, 4)) * 1j,
        "pilots": np.ones((2, 3)),
        "gains": np.ones((4, 2)),
    }
    save_mat(tmp_path / "r.mat", arrays | {"noise_power": 1}, "5")
    with pytest.raises(gfra.InputError, match="--num-antennas 4 or --num-antennas 1"):
        gfra.read_recording(tmp_path / "r.mat")
    for antennas, shape in ((1, (4, 4, 4, 1)), (4, (1, 4, 4, 4))):
        assert (
            gfra.read_recording(tmp_path / "r.mat", num_antennas=antennas).received.shape == shape
        )


@pytest.mark.parametrize("version", ["npz", "5", "7", "7.3"])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_a_file_that_was_cut_short_is_refused(tmp_path, version, share):
    arrays, path = arrays_of(tmp_path), tmp_path / "clean.npz"
    if version != "npz":
        save_mat(path := tmp_path / "r.mat", arrays, version)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(gfra.InputError, match="cut short"):
        gfra.read_recording(path)


def test_huge_arrays_are_refused_from_their_headers(tmp_path):
    shape = (10**6, 20, 24, 2)
    with (
        zipfile.ZipFile(tmp_path / "r.npz", "w") as archive,
        archive.open("received.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<c16", "fortran_order": False, "shape": shape}
        )
    with h5py.File(tmp_path / "r.mat", "w") as file:
        file.create_dataset("received", shape[::-1], complex, chunks=(1, 1, 1, 1000))
    for name in ("r.npz", "r.mat"):
        with pytest.raises(gfra.InputError, match=r"would take 14\.3 GiB"):
            gfra.read_recording(tmp_path / name)


def test_pickled_arrays_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    arrays, trap = arrays_of(tmp_path), np.array([Trap()], object)
    np.savez(tmp_path / "r.npz", **arrays, notes=trap)
    assert len(gfra.read_recording(tmp_path / "r.npz")) == 3
    np.savez(tmp_path / "r.npz", **arrays | {"pilots": trap})
    with pytest.raises(gfra.InputError, match="pickled"):
        gfra.read_recording(tmp_path / "r.npz")
    assert not (tmp_path / "sprung").exists()


def matlab_string(name):
    """A variable of one of MATLAB's own classes, as version 5 and later store it."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    flags = element(6, struct.pack("<II", 17, 0))
    return element(14, flags + element(1, name) + element(1, b"MCOS") + element(1, b"datetime"))


def test_matlabs_own_objects_are_skipped_wherever_they_stand(tmp_path):
    save_mat(tmp_path / "r.mat", arrays_of(tmp_path), "7")
    content = (tmp_path / "r.mat").read_bytes()
    (tmp_path / "r.mat").write_bytes(
        content[:128] + matlab_string(b"began") + content[128:] + matlab_string(b"ended")
    )
    assert_same(gfra.read_recording(tmp_path / "r.mat"), SMALL.sample(3).observation)


def cells(rows):
    held = np.empty((len(rows), 1), object)
    for place, row in enumerate(rows):
        held[place, 0] = row
    return held


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_arrays_are_found_in_structs_and_cells(tmp_path, version):
    arrays = {name: as_matlab_holds_it(values) for name, values in arrays_of(tmp_path).items()}
    arrays["pilots"] = cells([np.trim_zeros(row)[:, None] for row in arrays["pilots"]])
    arrays["received"] = cells(arrays["received"])
    workspace = {"note": "Tuesday", "run": {"data": arrays, "operator": "nobody"}}

    def save():
        (tmp_path / "r.mat").unlink(missing_ok=True)
        if version == "5":
            scipy.io.savemat(tmp_path / "r.mat", workspace)
        else:
            hdf5storage.savemat(str(tmp_path / "r.mat"), workspace, store_python_metadata=False)

    save()
    assert_same(gfra.read_recording(tmp_path / "r.mat"), SMALL.sample(3).observation)
    workspace["older"] = {"received": np.ones((2, 2))}
    save()
    with pytest.raises(gfra.InputError, match="received more than once"):
        gfra.read_recording(tmp_path / "r.mat")


@pytest.mark.parametrize("name", ["r.h5", "r.mat"])
def test_plain_hdf5_keeps_its_axes_whatever_its_name(tmp_path, name):
    with h5py.File(tmp_path / name, "w") as file:
        file.update(
            {f"run/{k}" if name == "r.h5" else k: v for k, v in arrays_of(tmp_path).items()}
        )
    assert_same(gfra.read_recording(tmp_path / name), SMALL.sample(3).observation)


def test_pilots_in_columns_are_named_as_such(tmp_path):
    arrays = arrays_of(tmp_path)
    save_mat(tmp_path / "r.mat", arrays | {"pilots": arrays["pilots"].T}, "5")
    with pytest.raises(gfra.InputError, match="column"):
        gfra.read_recording(tmp_path / "r.mat")


def test_a_mat_file_that_ends_within_an_unread_variable_is_refused(tmp_path):
    """An optional array may have come after it."""
    arrays = {"received": np.ones((1, 2, 4, 2)), "pilots": np.eye(3, 4), "noise_power": 1.0}
    scipy.io.savemat(tmp_path / "r.mat", arrays | {"raw": np.zeros(1000)})
    (tmp_path / "r.mat").write_bytes((tmp_path / "r.mat").read_bytes()[:-2000])
    with pytest.raises(gfra.InputError, match="cut short"):
        gfra.read_recording(tmp_path / "r.mat", blind=True)
