"""mpical backup"""

import argparse
from functools import partial
from pathlib import Path

from mpical.errors import ConfigError
from mpical.ms.backup import Backup, require_column
from mpical.ms.forms import open_ms
from mpical.ms.metadata import read_metadata
from mpical.storage.claim import Claims
from mpical.storage.files import locate


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mpical backup",
        description="Save a column as FOLDER/LABEL-MS-COLUMN.bkp.qc. FLAG takes FLAG_ROW with it.",
    )
    parser.add_argument("ms", type=partial(locate, "ms"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("column")
    parser.add_argument("--label", help="default: the date and time")
    parser.add_argument("--field-id", type=int, help="save only this field")
    parser.add_argument("--nthread", type=int, help="accepted for QuartiCal's sake, and ignored")
    parsed = parser.parse_args(arguments)
    if parsed.label and "/" in parsed.label:
        raise ConfigError("--label becomes part of a file name. Leave out the '/'.")
    with open_ms(parsed.ms) as ms:
        require_column(ms, parsed.column)
        integrations = read_metadata(ms).integrations
        if parsed.field_id is not None:
            fields = sorted(set(integrations["FIELD_ID"].tolist()))
            if parsed.field_id not in fields:
                raise ConfigError(f"No row has FIELD_ID {parsed.field_id}. Choose from {fields}.")
            integrations = integrations[integrations["FIELD_ID"] == parsed.field_id]
        backup = Backup.plan(parsed.ms, parsed.folder, parsed.column, integrations, parsed.label)
        with Claims([backup.path]) as claims:
            backup.save(ms, claims)
    print(f"Saved {parsed.column} in {backup.path}")
