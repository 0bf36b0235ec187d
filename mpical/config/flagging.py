"""The options of `mpical flag`, and of a step that flags."""

from typing import Annotated

from msgspec import Struct

from mpical.config.schema import doc


class FlagOptions(Struct):
    """What to flag, within the selection of `input_ms`."""

    selected: Annotated[bool, doc("Flag all that is selected.")] = False
    autocorrelations: Annotated[bool, doc("Flag each antenna's baseline to itself.")] = False
    shadowing: Annotated[bool, doc("Flag antennas while another dish blocks their view.")] = False
    scan_start: Annotated[
        str, doc("Flag the start of each scan: a count of integrations, or a duration such as 10s.")
    ] = "0"
    interference: Annotated[
        bool, doc("Flag what AOFlagger finds. This needs the extra mpical[aoflagger].")
    ] = False
    column: Annotated[
        str | None, doc("The column to search for interference. Empty is input_ms.data_column.")
    ] = None
    strategy: Annotated[
        str | None, doc("AOFlagger's strategy, a Lua file. Empty is its generic one.")
    ] = None
