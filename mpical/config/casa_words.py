"""Our words for those of CASA's gaincal, bandpass, polcal and applycal. They serve only messages.

In each hint, TERM stands for the name of a term. Words that share a hint share a key.
"""

import re

PARAMETERS = {
    "vis": "Here that is input_ms.path.",
    "datacolumn": "Here that is input_ms.data_column.",
    "caltable": "Here that is output.gain_directory.",
    "field": "Here that is input_ms.select_fields.",
    "intent": "Here that is input_ms.select_intents.",
    "scan": "Here that is input_ms.select_scans.",
    "antenna": "Here that is input_ms.select_antennas.",
    "timerange": "Here that is input_ms.select_times.",
    "spw": "Here that is input_ms.select_ddids and input_ms.select_channels.",
    "uvrange": "Here that is input_ms.select_uv_range.",
    "correlation": "Here that is input_ms.select_corr.",
    "solint": "Here that is TERM.time_interval and TERM.freq_interval; inf is 0, and int is 1.",
    "combine": "To join scans, set input_ms.group_by=[FIELD_ID, DATA_DESC_ID] and "
    "TERM.respect_scan_boundaries=false. To join windows, set TERM.combine_windows=true. "
    "Fields are solved apart.",
    "preavg": "mpical fits every integration, and needs no averaging. Remove it.",
    "refant": "Here that is solver.reference_antenna.",
    "refantmode": "Give solver.reference_antenna a list, in order of preference.",
    "minblperant": "Here that is TERM.min_baselines.",
    "minsnr": "Here that is TERM.min_snr.",
    "smodel": "Here the model is input_model.recipe: a column, a catalogue or an image.",
    "calmode": "Here that is TERM.type: phase for p, amplitude for a, and diag_complex for ap.",
    "corrdepflags": "Each correlation keeps its own flags, unless a term mixes them. Remove it.",
    "append": "Each run makes its own output.gain_directory. Select all the fields in one run.",
    "gainfield": "Here that is TERM.load_fields.",
    "interp": "Here that is TERM.interp_method.",
    "spwmap": "TERM.load_from chooses stored windows by their frequencies. Remove it.",
    "fillgaps": "Loading bridges gaps, as far as TERM.max_gap_freq allows.",
    "parang": "Here that is input_model.apply_p_jones, and output.apply_p_jones_inv for products.",
    "calwt": "Here that is corrected_weight, in output.products.",
    "applymode": "Here that is done by output.products, output.flags and solver.propagate_flags.",
    "flagbackup": "The old flags are always saved, in output.backup_directory.",
    "selectdata observation msselect": "`mpical help input_ms` lists the selections that there "
    "are.",
    "solnorm normtype visnorm": "mpical does not normalise gains. `mpical fluxscale` puts them on "
    "a flux scale.",
    "gaintype bandtype poltype": "Here that is TERM.type; `mpical help types` lists the choices.",
    "gaintable docallib callib": "Here each table is a term of solver.terms, with TERM.load_from "
    "and 0 in iter_recipe.",
    "splinetime npointaver phasewrap degamp degphase": "Here that is done by TERM.smooth_time or "
    "TERM.smooth_freq.",
    "maskcenter maskedge": "Here that is done by input_ms.select_channels.",
    "solmode rmsthresh": "Here that is done by solver.robust or mad_flags.enable.",
}
PARAMETERS = {name: hint for names, hint in PARAMETERS.items() for name in names.split()}

TYPES = {
    "g ap gain gaincal": "diag_complex, with freq_interval=0",
    "t": "diag_complex, with scalar=true and freq_interval=0",
    "p": "phase",
    "a": "amplitude",
    "b bandpass": "diag_complex, with time_interval=0 and freq_interval=1",
    "bpoly": "diag_complex, with time_interval=0 and smooth_freq",
    "gspline": "diag_complex, with freq_interval=0 and smooth_time",
    "k": "delay_and_offset or delay, with freq_interval=0",
    "kcross": "delay_and_offset, with solve_per=array and freq_interval=0",
    "d dgen dlls polcal": "leakage, with freq_interval=0",
    "df dfgen dflls": "leakage, with freq_interval=1",
    "x xy xj xparang": "crosshand_phase, with solve_per=array and freq_interval=0",
    "xf xyf xfparang": "crosshand_phase, with solve_per=array and freq_interval=1",
    "posang": "rotation, with solve_per=array",
}
TYPES = {name: hint for names, hint in TYPES.items() for name in names.split()}

TASKS = ("gaincal", "bandpass", "polcal", "applycal")

FORMS = {
    "interp_method": "CASA's linear is 2dlinear, and its cubic and spline are 2dspline.",
}
"""For the options whose values CASA writes in another way."""


def parameter_hint(name: str, term: str = "G") -> str:
    """Return a sentence or two, or "" if the name is none of CASA's."""
    hint = PARAMETERS.get(name.lower().replace("_", "").replace("-", ""))
    return f"{name} is CASA's word. {hint.replace('TERM', term)}" if hint else ""


def type_hint(name: str) -> str:
    """Return a sentence or two, or "" if the name is no gaintype, bandtype, poltype or calmode."""
    first, _, also = name.lower().partition("+")
    if first not in TYPES:
        return ""
    more = {"qu": " Q and U come from the model.", "x": " Add a crosshand_phase term for X."}
    return f"For CASA's {name}, use {TYPES[first]}.{more.get(also, '')}"


def length_hint(text: str) -> str:
    """Return a sentence, or "" if the text is no solint of CASA's."""
    if channels := re.fullmatch(r"(\d+)\s*ch(an(nels?)?)?", text.lower()):
        return f"For CASA's {text}, give a frequency option {channels[1]}."
    if re.fullmatch(r"(inf|int|[\d.]+\s*[a-z]+)\s*,.+", text.lower()):
        return "CASA's solint is two options here: time_interval and freq_interval."
    return {
        "inf": "For CASA's inf, give 0, which sets no limit.",
        "-1": "For CASA's -1, give 0, which sets no limit.",
        "int": "For CASA's int, give 1, which is each integration.",
    }.get(text.lower().lstrip("."), "")
