def examples() -> None:
    """List the bundled experiments."""
    from estimation.report.text import table
    from estimation.spec.bundled import experiments

    rows = [
        [name, path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")] for name, path in experiments().items()
    ]
    print(table(["experiment", "what it estimates"], rows, (0, 1)))
    print("\nRun one with `smm run NAME`, or a whole paper with `smm replicate PAPER`.")
