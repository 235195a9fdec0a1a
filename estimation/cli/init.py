import shlex
from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

USES = {
    **dict.fromkeys(
        ("model.py", "model.jl", "model.R", "moments.m", "model.f90"),
        "a function from parameters to moments: put yours here",
    ),
    "smm.f90": "reads the parameters and sends the moments",
    "start.sh": "builds the model with gfortran and starts it, in each worker",
    "spec.yaml": "what to estimate, and between which bounds",
    "targets.csv": "the moments to match",
    "cluster.yaml": "where `smm submit` sends a run",
    "spec.schema.json": "lets an editor complete and check a spec",
}


def init(
    experiment: Annotated[
        str | None, Argument(metavar="[EXPERIMENT]", help="A bundled paper to copy: see `smm examples`.")
    ] = None,
    out: Annotated[
        str, Option("--out", metavar="DIR", help="Where to write. Default: here.", show_default=False)
    ] = ".",
    language: Annotated[
        str | None,
        Option("--language", metavar="NAME", help="Of the model: python (the default), julia, r, matlab or fortran."),
    ] = None,
    schema: Annotated[bool, Option("--schema", help="Only print the spec's JSON Schema.")] = False,
) -> None:
    """Write a small working project, or copy a bundled paper. It never overwrites."""
    from estimation.commands import init as workflow
    from estimation.errors import InputError, suggestion
    from estimation.report.text import table
    from estimation.spec.bundled import experiments

    if schema:
        print(workflow.schema_text(), end="")
        return
    papers = dict.fromkeys(name.partition("/")[0] for name in experiments())
    if experiment and experiment.strip("/").partition("/")[0] not in papers:
        raise InputError(
            f"There is no bundled paper '{experiment}'. {suggestion(experiment, papers)} "
            f"For a new project in a folder of that name: smm init --out {shlex.quote(experiment)}"
        )
    folder = Path(out).expanduser()
    written, spec = workflow.init(experiment, folder, language)
    counts = Counter("/".join(file.parts[:2]) for file in written)
    rows = [[f"  {name}", USES.get(name, f"{count} files")] for name, count in counts.items()]
    path = shlex.quote(str(folder / spec))
    steps = [[f"  smm check {path}", "try the model before you commit to a run"], [f"  smm run {path}", "estimate it"]]
    if (folder / spec.parent / "replicate.py").is_file():
        steps.append([f"  smm replicate {shlex.quote(str(folder / spec.parent))}", "rerun the paper from your copy"])
    heading = f"Written to {folder.absolute()}" if written else f"Everything is already in {folder.absolute()}"
    lines = table(["", ""], [*rows, ["Next:", ""], *steps], (0, 1)).splitlines()[2:]
    print("\n".join([heading, *lines]))
