"""MkDocs's hooks: lay the site out like the repository, and write the reference from the code.

With one layout, a link works in both, and MkDocs checks it whether it leads to a page or to an example.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File, Files

import lumigrad as lg
from lumigrad.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = ("*.md", "docs/**/*.md", "docs/**/*.png", "docs/*.css")
TEXTS = ("LICENSE", "CITATION.cff", "examples/*.py", "src/**/*.py")


def on_files(files, config):
    """The repository's files at their own paths, and those of the theme."""

    def found(patterns):
        paths = (path.relative_to(ROOT) for pattern in patterns for path in sorted(ROOT.glob(pattern)))
        return [File(path.as_posix(), str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]

    texts = found(TEXTS)
    for file in texts:
        file.dest_uri += ".txt"  # A browser then shows it, and does not download it.
    theme = [file for file in files if file.src_dir != config.docs_dir]
    return Files([*found(PAGES), *texts, *theme])


def on_page_markdown(markdown, page, **_):
    """Add the generated part to the two pages that have one."""
    if page.file.src_uri == "docs/reference/commands.md":
        return "\n\n".join([markdown, *helps(typer.main.get_command(app), "lumigrad")])
    if page.file.src_uri == "docs/reference/api.md":
        return "\n\n".join([markdown, *entries(markdown)])
    return markdown


def helps(command, name, parent=None):
    """A section with the `--help` of this command, and one for each below it."""
    context = typer.Context(command, parent, name.split()[-1], terminal_width=100, **command.context_settings)
    yield f"## {name}\n\n```text\n{command.get_help(context)}\n```"
    for word, inner in getattr(command, "commands", {}).items():
        yield from helps(inner, f"{name} {word}", context)


def entries(markdown):
    """An entry of mkdocstrings for each public name, and for each returned type that the page names.

    A class shows its fields, and the methods in its row of the page's table.
    """
    things = [getattr(lg, name) for name in lg.__all__ if name != "__version__"]
    returned = {inspect.signature(thing).return_annotation for thing in things if inspect.isfunction(thing)}
    things += [kind for kind in returned - set(things) if f"`{getattr(kind, '__name__', None)}`" in markdown]
    for thing in sorted(things, key=lambda thing: thing.__name__.lower()):
        row = re.search(rf"^\| `{thing.__name__}` \| (.*)", markdown, re.M)
        members = [*fields(thing), *re.findall(r"`(\w+)`", row[1] if row else "")]
        yield f"::: {thing.__module__}.{thing.__name__}\n    options:\n      members: {members}"


def fields(thing):
    """The names of what makes an instance of a class."""
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing)]
    if isinstance(thing, type) and "__init__" in vars(thing):
        return ["__init__"]
    return [*getattr(thing, "_fields", ()), *getattr(thing, "model_fields", ())]
