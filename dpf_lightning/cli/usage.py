"""The help texts."""

from ..inputs.validation import setting_descriptions

PROGRAM = "python -m dpf_lightning"
USAGES = {
    "fit": (
        "[--config FILE] [--KEY VALUE ...] | --resume DIR",
        "ln Z_t or the SCGF at one λ; with no flags, the Jarzynski example",
    ),
    "sweep": (
        "--system NAME [--lams LIST | --cover RANGE] [--workers N] [--refine false] "
        "[--KEY VALUE ...]",
        "the SCGF over λ and the rate function; with --t_end, ln Z and P(O)",
    ),
    "paths": (
        "RUN [--count N] [--seed N] [--duration T] [--plugin FILE]",
        "rare paths of a finished run, drawn beside typical ones",
    ),
    "check": (
        "RUN [--plugin FILE] [--clones N]",
        "recompute a run or a sweep by an independent method",
    ),
    "compare": (
        "RUN RUN ... [--out DIR] | --config FILE [--methods tdvp,global] [--KEY VALUE ...]",
        "whether runs agree; given a problem, solve it sequentially and globally first",
    ),
    "reproduce": (
        "[--out DIR] [--seed N] [--tolerance X] [--flow.kind neural]",
        "the paper's results, over their references",
    ),
    "systems": ("[--plugin FILE]", "list the systems and their parameters"),
    "new": ("NAME [--out DIR]", "write a working plugin and its config, to edit"),
}
_STATUSES = (
    "Exit status: 0 ok, 1 a check failed, 2 bad input, 3 unreliable, 128 + signal if interrupted."
)


def usage(command: str) -> str:
    return f"{PROGRAM} {command} {USAGES[command][0]}"


def help_text(command: str | None) -> str:
    if command is None:
        lines = [
            f"usage: {PROGRAM} COMMAND ...",
            "",
            "Dynamical partition functions Z_t(λ) = <exp(-λ O_t)> of SDEs.",
            "",
        ]
        lines += [f"  {name:<10} {summary}" for name, (_, summary) in USAGES.items()]
        return "\n".join([*lines, "", f"{PROGRAM} COMMAND --help gives its flags.", _STATUSES])
    lines = [f"usage: {usage(command)}", "", USAGES[command][1], ""]
    if command == "sweep":
        lines += [
            'LIST is "[-1, 0, 1]" or first:last:count. Run the command again to continue.',
            'Without it the sweep chooses λ, to cover a RANGE of O/t such as "[-5, 5]" if given.',
            "Unless refine is false, it adds the λ that I(s), the mean and the variance need.",
            "",
        ]
    if command in ("fit", "sweep"):
        lines.append("A config file has the same keys, and flags override it.")
        for key, (description, default) in setting_descriptions().items():
            shown = (
                "" if default in (None, (), {}) or key == "system" else f" [{str(default).lower()}]"
            )
            lines += [] if key == "format" else [f"  --{key:<25} {description}{shown}"]
        lines.append("")
    return "\n".join([*lines, _STATUSES])
