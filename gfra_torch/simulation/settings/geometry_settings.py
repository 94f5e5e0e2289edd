"""Settings of the random drop, and of a gain table in its place."""

from dataclasses import dataclass
from typing import Annotated

from gfra_torch.core.options import Flag, Limits, Whole
from gfra_torch.core.plain import FileOrArray
from gfra_torch.simulation.settings.subject import Subject

#: Settings of the random drop, which a gain table replaces.
DROP_SETTINGS = (
    "area_side_m",
    "ap_height_m",
    "wrap_around",
    "gain_at_1km_db",
    "path_loss_exponent",
    "shadowing_db",
)
TABLE_SETTINGS = (
    "table_columns",
    "table_unit",
    "table_variable",
    "table_header",
    "table_decimal",
    "table_no_link",
)


@dataclass(frozen=True, kw_only=True)
class GeometrySettings(Subject):
    """The paper's square by default.

    Args:
        area_side_m: APs and UEs are uniform on a square with this side.
        ap_height_m: Above the UEs.
        wrap_around: Measure distances on a torus, so that the square has no edge.
        gain_at_1km_db: Path gain at 1 km.
        path_loss_exponent: The gain falls by ten times this, in dB, for each decade of distance.
        shadowing_db: Standard deviation of log-normal shadowing.
        deployment_seed: If set, all windows use the same positions and gains, from this seed.
        gain_table: Gains, positions by APs, in place of the drop: a .csv, .npy or .mat file, or an
            array. Each window draws its UEs from the rows. Blank or NaN is no link.
        table_columns: The table's AP columns, by name, by pattern such as ap*, by number from 1,
            or by range such as 3-8.
        table_unit: gain-db, loss-db, gain or loss; the last two are linear.
        table_variable: The array to take from a .mat or .npz file that holds several.
        table_header: Whether a text table has a header, for one whose AP names are numbers.
        table_decimal: A text table's decimal mark, where the file leaves it open.
        table_no_link: The number that the table has where there is no link, such as -101.
    """

    area_side_m: Annotated[float, Limits(1e-3, 1e7)] = 1000.0
    ap_height_m: Annotated[float, Limits(1e-3, 1e7)] = 10.0
    wrap_around: Flag = True
    gain_at_1km_db: Annotated[float, Limits(-400, 100)] = -140.6
    path_loss_exponent: Annotated[float, Limits(0, 10)] = 3.67
    shadowing_db: Annotated[float, Limits(0, 40)] = 4.0
    deployment_seed: Whole | None = None
    gain_table: FileOrArray = None
    table_columns: list[str | int] | None = None
    table_unit: str = "gain-db"
    table_variable: str | None = None
    table_header: bool | None = None
    table_decimal: str | None = None
    table_no_link: float | None = None

    def _check_geometry(self) -> None:
        if self.gain_table is None:
            self._require_unset(TABLE_SETTINGS, "without gain_table")
