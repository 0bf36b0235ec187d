"""mpical help"""

import inspect

from mpical.config import cab
from mpical.config.describe import DESCRIBED, TERM_SECTION, commented, reference
from mpical.config.steps import COMMANDS
from mpical.errors import ConfigError, suggest
from mpical.report.text import table
from mpical.terms.registry import BUILT_IN, find_kind, plug_ins

USAGE = """\
Gain calibration for radio interferometers, distributed with MPI.

  [mpirun -n N] mpical FILE.yaml ... [section.key=value ...]   calibrate
  mpical plan FILE.yaml ... [--ranks N]                        check and show the work; run nothing
  mpical config [FILE.yaml]                                    write a commented configuration
  mpical config FILE.yaml --from MS                            write the recipe for an observation
  mpical help [SECTION ...]                                    options; also: gain, types, steps
  [mpirun -n N] mpical flag MS                                 flag a selection, shadowing or RFI
  [mpirun -n N] mpical convert IN OUT                          casacore to zarr, or back
  [mpirun -n N] mpical split IN OUT                            select and average into a new MS
  [mpirun -n N] mpical summary PATH                            describe a Measurement Set or gains
  mpical plot STORE [FOLDER]                                   draw the gains
  mpical report STORE [PAGE.html]                              one page on how a run went
  mpical export STORE/TERM OUT                                 write an H5parm or a CASA table
  mpical fluxscale PRIMARY SECONDARY OUT                       put gains on a known flux scale
  mpical backup MS FOLDER COLUMN                               save a column
  mpical restore BACKUP MS COLUMN                              put it back
  mpical unlock PATH                                           clear the claim of a dead run
  mpical simulate OUT                                          make data with known gains
  [mpirun -n N] mpical demo                                    simulate, calibrate and compare

Later files override earlier ones, and section.key=value overrides them all.
"""


def _summary(type_name: str) -> str:
    try:
        return (inspect.getdoc(find_kind(type_name, "type")) or "").split("\n")[0]
    except ConfigError as error:
        return str(error)


def show(arguments: list[str]) -> None:
    if arguments in (["--markdown"], ["--stimela"]):
        print(reference() if arguments == ["--markdown"] else cab.as_yaml(), end="")
        return
    topics = {name: commented(name, schema) for name, schema in DESCRIBED.items()}
    topics["gain"] = topics.pop(TERM_SECTION)
    types = [(name, _summary(name)) for name in (*BUILT_IN, *plug_ins())]
    topics["types"] = table(["Type", "Gain"], types)
    topics["steps"] = "\n".join(commented(name, schema) for name, schema in COMMANDS.items())
    for topic in arguments:
        if topic not in topics:
            raise ConfigError(f"There is no help on {topic}. {suggest(topic, topics)}")
    print("\n".join([topics[topic] for topic in arguments] or [USAGE, *topics.values()]))
