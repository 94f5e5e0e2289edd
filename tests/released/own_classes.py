"""A user's classes, as they were when the folders `v1.1/own-*` and `v1.2/own-*` were saved."""

import torch

import gfra_torch as gfra

TINY = gfra.Scenario(
    num_aps=3, num_ues=8, num_active=2, window_length=8, min_pilot_length=7, max_pilot_length=8
).replace(area_side_m=300.0, deployment_seed=0, pilot_seed=0)


class Pull(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.pull = gfra.Constant(0.5, 2, below=1.0)

    def forward(self, windows, variance, layer):
        return variance.lerp(windows.at_master(variance), self.pull(layer))


class Summed(torch.nn.Module):
    def forward(self, windows, evidence, layer):
        return evidence.sum(1)


def train(folder, **options):
    model = gfra.UnfoldedModel(gfra.Architecture(num_layers=2), Pull())
    data = gfra.SimulatedData(TINY, batch_size=2, steps_per_epoch=2, validation_batches=1)
    return gfra.train(model, data, folder, max_epochs=2, enable_progress_bar=False, **options)


def experiment(run, num_windows):
    receivers = [
        gfra.Robust(fusion=Summed()),
        {"name": "evidence", "fusion": Summed(), "label": "option"},
        {"name": "robust", "link_delays": torch.zeros(3, 8), "label": "array"},
        {"name": f"{run}/best.safetensors", "fusion": Pull(), "label": "trained"},
        {"name": gfra.SiteReceiver(gfra.Site.load(f"{run}/site.safetensors")), "label": "site"},
        {"name": "unfolded-robust", "forward_bits": 6},
    ]
    return gfra.Experiment(receivers, TINY, num_windows=num_windows, chunk_windows=2, figures=[])


class Weighed(gfra.Receiver):
    """The receiver of `v1.3/own-receiver`."""

    def __init__(self):
        super().__init__(gfra.Decision(log_odds=True))
        self.kernel, self.weight = gfra.Kernel(), torch.nn.Parameter(torch.ones(()))

    def infer(self, windows):
        ratios = self.kernel(windows, 0.2 * windows.snr).log_likelihood_ratio(windows.snr)
        return self.weight * ratios.sum(1).asinh()


def train_whole(folder, max_epochs):
    data = gfra.SimulatedData(TINY, batch_size=2, steps_per_epoch=2, validation_batches=1)
    model = gfra.UnfoldedModel(receiver=Weighed())
    return gfra.train(model, data, folder, max_epochs=max_epochs, enable_progress_bar=False)


class Rotated(gfra.Receiver):
    """It has a weight of complex128, and reads its grid."""

    def __init__(self):
        super().__init__(gfra.Decision(log_odds=True))
        self.weight = torch.nn.Parameter(torch.tensor([1 + 2j, 0.5], dtype=torch.complex128))

    def infer(self, windows):
        matched = windows.dictionary.correlate(windows.received) @ self.weight
        return matched.abs().mean(1).log() - windows.codebook.waveform.num_subcarriers


def train_on_grid(folder, epochs):
    scenario = gfra.Scenario(
        num_aps=3, num_ues=12, num_active=2, num_subcarriers=6, subcarrier_spacing_hz=60e3
    )
    data = gfra.SimulatedData(scenario, batch_size=1, steps_per_epoch=2, validation_batches=1)
    model = gfra.UnfoldedModel(receiver=Rotated())
    return gfra.train(model, data, folder, max_epochs=epochs, enable_progress_bar=False)
