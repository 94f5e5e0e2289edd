"""`gfra design`."""

from gfra_torch.cli.terminal import progress_bar
from gfra_torch.core.errors import require
from gfra_torch.io.command_line import new_parser, parse
from gfra_torch.io.named_arrays import SUFFIXES
from gfra_torch.io.paths import writable
from gfra_torch.planning.pilot_design import DESIGN_OPTIONS, design_pilots


def run(words: list[str]) -> None:
    """Design a plan's pilots and powers, and write them as a plan."""
    parser = new_parser(
        "design",
        "Choose a site's pilots and powers for fewer misses, with no more energy than its plan.",
        "PLAN --num-active COUNT --out DESIGN [--SETTING VALUE ...]",
        plan=(str | None, None, "A .npz, .mat or .h5 file; it may also be the first argument."),
        out=(str | None, None, "The design, .npz or .mat. It is a plan too."),
        num_active=(int | None, None, "Senders in a typical window."),
        device=(str, "cpu", "Where the gradients are computed, such as cuda."),
    )
    parser.add_function_arguments(design_pilots, skip={"plan", "num_active", "progress", "device"})
    settings, arguments = parse(parser, words, bare=True)
    require(len(arguments.bare) <= 1, f"expected one plan, got {' '.join(arguments.bare)}")
    plan = arguments.bare[0] if arguments.bare else settings.plan
    require(plan, "the plan is missing; expected a .npz or .mat file")
    require(settings.out, "--out is missing; expected the design's path, such as designed.npz")
    require(settings.num_active is not None, "--num-active is missing; expected senders a window")
    out = writable(settings.out, SUFFIXES, [plan, *map(str, arguments.files)])
    with progress_bar("steps") as report:
        names = *DESIGN_OPTIONS, "num_subcarriers", "subcarrier_spacing_hz", "device"
        design = design_pilots(plan, progress=report, **{name: settings[name] for name in names})
    design.save(out)
    low, high = design.power_mw.aminmax()
    print(f"{design}, at {low:.3g} to {high:.3g} mW; wrote {out}, for --scenario.plan")
