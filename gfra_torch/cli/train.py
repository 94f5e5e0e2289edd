"""`gfra train`: Lightning's command line, with this project's folder, saving and monitoring."""

import inspect
import logging
import warnings
from pathlib import Path

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI

from gfra_torch.io.command_line import Arguments, input_errors, parser_options, stated
from gfra_torch.io.own_code import working_folder_searched
from gfra_torch.io.paths import as_path, shipped, shipped_settings
from gfra_torch.io.settings_file import with_absolute_paths
from gfra_torch.training.data import SimulatedData
from gfra_torch.training.model import UnfoldedModel
from gfra_torch.training.own_data import RecordedData
from gfra_torch.training.run import TRAINER_DEFAULTS, build_trainer, fit


class _Cli(LightningCLI):
    out: Path

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--out",
            type=str | None,
            help="The run's folder; by default runs/ and the settings file's name. If it holds a "
            "run with the same settings, training goes on from there.",
        )
        parser.add_argument(
            "--receiver",
            type=str | None,
            help="Train your own Receiver, named as module:Class. Short for --model.receiver.",
        )
        parser.add_argument("--backend", type=str | None, help="Short for --model.backend.")
        parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        assert isinstance(args, list)
        # Recordings take the place of a recipe's simulated data.
        replaced = ["data"] if self.datamodule_class is RecordedData else []
        arguments = Arguments.sort(parser, args, "train", replaced)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            super().parse_arguments(parser, arguments.flags)
            name = arguments.files[-1].stem if arguments.files else "train"
            self.out = as_path(self.config["out"] or Path("runs", name))
        # What a shipped recipe adds to its own network must not refuse the one that a flag names.
        if all(file.parent == shipped("train") for file in arguments.files):
            architecture, flags = self.config["model.architecture"], " ".join(args)
            if architecture["update"] == "paper" and "any_array" not in flags:
                architecture["any_array"] = None
            if architecture["algorithm"] != "neural" and "guarded" not in flags:
                architecture["guarded"] = False
        if (backend := self.config.pop("backend", None)) is not None:
            self.config["model.backend"] = backend
        if (own := self.config.pop("receiver", None)) is not None:
            self.config["model.receiver"] = own
            # It takes the place of a recipe's network. A flag that names one too is refused later.
            if not any(flag.startswith("--model.architecture") for flag in arguments.flags):
                self.config["model.architecture"] = parser.get_defaults()["model.architecture"]

    def settings(self) -> dict[str, object]:
        """What runs this training again, from any folder."""
        values = yaml.safe_load(self.parser.dump(self.config, skip_none=False))
        # Lightning's own defaults are left out, as its releases differ in the settings they know.
        usual = {name: p.default for name, p in inspect.signature(Trainer).parameters.items()}
        values["trainer"] = {
            name: value
            for name, value in values["trainer"].items()
            if name in TRAINER_DEFAULTS or value != usual.get(name)
        }
        return with_absolute_paths({k: v for k, v in values.items() if k not in ("out", "config")})

    def instantiate_trainer(self, **kwargs: ArgsType) -> Trainer:
        return build_trainer(self.out, dict(vars(self.config_init["trainer"])))


def run(words: list[str]) -> None:
    """Train, and say where the best checkpoint is."""
    for chatty in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    described = {
        "prog": "gfra train",
        "usage": "gfra train [SETTINGS.yaml | SHIPPED_NAME] [--SETTING VALUE ...]",
        "description": "Train an unfolded receiver, or your own, on simulated windows or on "
        "recordings. gfra train --data.recordings FILE --help lists the settings for those.",
    }
    words = words[words[:1] == ["fit"] :]  # Lightning's own subcommand, from habit
    with input_errors(), working_folder_searched():
        cli = _Cli(
            UnfoldedModel,
            RecordedData if stated(words, "train", "data.recordings") else SimulatedData,
            args=words,
            run=False,
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            parser_kwargs=parser_options({"Shipped names": shipped_settings("train")}) | described,
        )
    best = fit(cli.trainer, cli.model, cli.datamodule, cli.out, cli.settings)
    cli.trainer.print(f"Best checkpoint: {best}\nInspect the run: tensorboard --logdir {cli.out}")
