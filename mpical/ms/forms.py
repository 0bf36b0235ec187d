"""Opens a Measurement Set, or a writer for one, in whichever form it has.

casacore is imported only for a set that needs it, since every rank would pay for that.
"""

from pathlib import Path

from mpical.ms.base import MeasurementSet, require_ms
from mpical.ms.msv4 import ProcessingSet
from mpical.ms.staging import Job
from mpical.ms.writer import Writer
from mpical.ms.zarr import ZarrSet


def open_ms(path: Path) -> MeasurementSet:
    require_ms(path)
    if not (path / "table.dat").is_file():
        return ZarrSet(path) if (path / "MAIN").is_dir() else ProcessingSet(path)
    from mpical.ms.casa import CasaSet

    return CasaSet(path)


def open_writer(ms: MeasurementSet, job: Job) -> Writer:
    if isinstance(ms, ProcessingSet):
        from mpical.ms.msv4_writer import Msv4Writer

        return Msv4Writer(ms, job)
    if isinstance(ms, ZarrSet):
        from mpical.ms.zarr_writer import ZarrWriter

        return ZarrWriter(ms, job)
    from mpical.ms.casa import CasaSet
    from mpical.ms.casa_writer import CasaWriter

    assert isinstance(ms, CasaSet)
    return CasaWriter(ms, job)
