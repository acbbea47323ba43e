"""How Sphinx builds the manual."""

import typer
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import nfma_torch
from nfma_cli.main import build_app

project, release = "nfma-torch", nfma_torch.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "literal"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_timeout, nb_execution_in_temp = "force", 300, True
nb_execution_raise_on_error = True
autodoc_typehints, napoleon_use_ivar = "none", True  # the docstrings give shapes and units
autodoc_inherit_docstrings, toc_object_entries_show_parents = False, "hide"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseModel,Module,BaseException,Protocol",
}


class Commands(SphinxDirective):
    """A section for each command, with its help."""

    def run(self) -> list[nodes.Node]:
        group, sections = typer.main.get_command(build_app(["plain help"])), []
        for name, command in group.commands.items():
            text = command.get_help(typer.Context(command, info_name=f"nfma {name}"))
            parts = (
                nodes.title("", f"nfma {name}"),
                nodes.literal_block(text, text, language="text"),
            )
            sections.append(nodes.section("", *parts, ids=[f"nfma-{name}"]))
        return sections


def is_hidden(app: Sphinx, what: str, name: str, value: object, *_: object) -> bool | None:
    """Leave out pydantic's own names, and those that a later package repeats."""
    if what == "module":
        is_later = app.env.current_document.autodoc_module != "nfma_torch"
        return (is_later and value is getattr(nfma_torch, name, None)) or None
    return name.startswith("model_") or None


def setup(app: Sphinx) -> None:
    app.add_directive("nfma-commands", Commands)
    app.connect("autodoc-skip-member", is_hidden)
