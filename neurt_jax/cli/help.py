"""A command's help, with its flags grouped by purpose."""

from typing import Any

from typer.core import TyperCommand

# The common ones come first. Any flag that is not here goes in a last section.
SECTIONS = {
    "Common": "output report alpha covariates annotate by borrow verbose",
    "Columns, if the layout is not known": "z p t df effect se layout test zeros_under",
    "What is tested": "alternative unsigned null controls families loci groups total_tests",
    "Effects": "effects min_effect",
    "Method": "rule correction weights preset aux trust seed",
    "Files": "key save_model sheet encoding",
}


class Grouped(TyperCommand):
    """Typer has panels only for its rich help, which would also put each error in a box."""

    def format_options(self, ctx: Any, formatter: Any) -> None:  # noqa: ANN401
        parameters = self.get_params(ctx)
        left = {parameter.name: parameter.get_help_record(ctx) for parameter in parameters}
        arguments = [
            parameter.name for parameter in parameters if parameter.param_type_name == "argument"
        ]
        sections = {title: names.split() for title, names in SECTIONS.items()}
        for title, names in {"Arguments": arguments, **sections, "Other": [*left]}.items():
            if records := [record for name in names if (record := left.pop(name, None))]:
                with formatter.section(title):
                    formatter.write_dl(records)
