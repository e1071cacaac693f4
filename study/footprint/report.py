"""A footprint as text, and as a file."""

import json
from typing import Any

from forestep.gen.compile.export_project import AGREEMENT

from ..result_files import PathLike, write_result
from ..run import FORMAT
from ..tables import table

_LISTED = 8  # samples


def describe_footprint(data: dict[str, Any]) -> str:
    """For what `measure_footprint` returns."""
    ran = data["stack_used_bytes"] is not None
    parts = [
        f"{data['name']} on {data['target']}, in {data['precision']} precision",
        _sizes(data, ran),
    ]
    parts += [*_instructions(data), _verdict(data)] if ran else []
    parts += data["notes"]
    parts += [_shares("RAM", data["ram"]), _shares("flash", data["flash"]), _remedies(data)]
    return "\n\n".join(parts)


def write_footprint(data: dict[str, Any], path: PathLike) -> None:
    write_result(path, f"{json.dumps({'format': FORMAT} | data, indent=1)}\n".encode())


def went_well(data: dict[str, Any]) -> bool:
    """Whether the board ran the loop, gave the host's answers, and solved every sample."""
    wrong = data["differing_samples"] or data["failures"] or data["diverged"]
    return data["stack_used_bytes"] is not None and not wrong


def _sizes(data: dict[str, Any], ran: bool) -> str:
    used = f"; this run used {data['stack_used_bytes']:,}" if ran else ""
    about = {
        "flash": ("flash_bytes", f"{data['whole_flash_bytes']:,} if every function is called"),
        "RAM": ("ram_bytes", "with the stack"),
        "stack": ("stack_bytes", f"a bound for any call{used}"),
    }
    return table(
        {"memory": name, "bytes": f"{data[key]:,}", "note": note}
        for name, (key, note) in about.items()
    )


def _instructions(data: dict[str, Any]) -> list[str]:
    counts, mhz, period = data["instructions"], data["mhz"], data["period_seconds"]
    rows = {"mean": counts["mean"], "worst": counts["worst"], "cold start": counts["cold"]}
    if later := data["sample_instructions"][1:]:
        rows["worst after the cold start"] = max(later)
    rows["most for one iteration"] = counts["iteration"]
    cells = [
        {"per sample": name, "instructions": f"{count:,}"}
        | ({f"ms at {mhz:g} MHz": 1e-3 * count / mhz} if mhz else {})
        | (
            {"share of the period": _percent(count / (1e6 * mhz * period))}
            if mhz and period
            else {}
        )
        for name, count in rows.items()
    ]
    words = f"Before these {data['samples']} samples, init takes {data['init_instructions']:,}. "
    words += "Other states can take more."
    if mhz:
        words += "\nThe times are at one cycle an instruction. Real cycles are more: divisions, "
        words += "branches and slow memory add to them."
        if not period:
            words += "\nThe plant's time_unit is no known unit of time, so the period is unknown."
        elif late := sum(count > 1e6 * mhz * period for count in data["sample_instructions"]):
            words += f"\nEven so, {late} of the samples overrun the period of {period:g} s."
        else:
            words += f"\nThe period is {period:g} s."
    return [table(cells), words]


def _percent(share: float) -> str:
    return f"{100 * share:,.0f} %" if share >= 1 else f"{100 * share:.3g} %"


def _verdict(data: dict[str, Any]) -> str:
    off, others = f"{data['input_difference']:.1e}", data["differing_samples"]
    tolerance, horizons = AGREEMENT[data["precision"]], data["precision"] == "double"
    words = (
        f"The board gave the host's statuses{' and horizons' * horizons}, and its inputs to {off}."
    )
    if others:
        listed = ", ".join(map(str, others[:_LISTED])) + ", ..." * (len(others) > _LISTED)
        words = (
            f"The board and the host differ at samples {listed}: in the status, the horizon, or by "
            f"over {tolerance:g} in an input (at most {off}). They round differently, which shows "
            "where a solve fails or stops early, or the cost is flat or has several minima. The "
            "counts are those of the board's own solves."
        )
    if data["failures"]:
        words += f"\n{data['failures']} solves or estimates failed; `forestep simulate` says why."
    return words


def _shares(title: str, parts: dict[str, int]) -> str:
    total = sum(parts.values())
    return table(
        {title: name, "bytes": f"{size:,}", "share": f"{100 * size / total:.0f} %"}
        for name, size in sorted(parts.items(), key=lambda item: -item[1])
    )


def _remedies(data: dict[str, Any]) -> str:
    if not data["remedies"]:
        return "No option would save much RAM."
    rows = table(
        {"to save RAM": r["change"], "by": r["option"], "about this is left": f"{r['ram_bytes']:,}"}
        for r in data["remedies"]
    )
    return f"{rows}\n\nEach changes the controller, so try it with `forestep simulate` first."
