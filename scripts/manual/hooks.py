"""MkDocs's hooks: they bring in the pages that stand outside `docs/`, and typeset the formulas.

Every page links as a file of the repository does, so that it also reads well there.
`on_page_markdown` turns those links into the site's.
"""

import argparse
import base64
import html
import json
import posixpath
import re
import runpy
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from mkdocs.utils import get_relative_url

ROOT = Path(__file__).parents[2]
NOTEBOOKS = {
    f"notebooks/{p.name}": f"tutorials/{p.stem}.md" for p in ROOT.glob("notebooks/*.ipynb")
}
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"} | NOTEBOOKS
"""Where each of these files of the repository stands in the site."""


def on_files(files, config):
    for source, page in OUTSIDE.items():
        text, made = (ROOT / source).read_text("utf-8"), {}
        if source in NOTEBOOKS:
            made[page.replace(".md", ".ipynb")] = text
            text = _notebook(json.loads(text), page, made)
        for path, content in ({page: text} | made).items():
            files.append(File.generated(config, path, content=content))
    return files


def _notebook(notebook, page, made):
    """As Markdown, with the outputs that it stores. Its pictures are added to `made`."""
    parts, stem = [], page.removesuffix(".md")
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        outputs = cell.get("outputs", [])
        if printed := "".join("".join(each.get("text", "")) for each in outputs):
            parts.append(f'```text title="Output"\n{printed}```')
        for picture in filter(None, (each.get("data", {}).get("image/png") for each in outputs)):
            made[path := f"{stem}-{len(made)}.png"] = base64.b64decode("".join(picture))
            parts.append(f"![What the code above draws](../docs/{path})")
    download = f"*This page is a notebook, which you can [download](../docs/{stem}.ipynb) and run.*"
    return "\n\n".join([parts[0], download, *parts[1:]])


def _commands():
    """The page on the commands, from their parser."""
    flags = runpy.run_path(str(ROOT / "torch_agtv/flags.py"))
    whole, parts = flags["COMMANDS"]["reconstruct"], []
    known = whole.flags
    for name, command in flags["COMMANDS"].items():
        examples = "\n".join(command.examples)
        parts += [f"## agtv {name}", command.summary, f"`agtv {name} {command.usage}`"]
        if command.usage.startswith("INPUT"):
            parts.append(f"`INPUT` is {flags['INPUT']}.")
        parts.append(f"```sh\n{examples}\n```")
        if command is whole:
            for title, group in command.arranged().items():
                parts += [f"### {title.capitalize()}", _table(group)]
            continue
        own = command.flags
        parts.append(_table(flag for flag in own if flag not in known))
        shared = [flag.names[0] for flag in own if flag in known]
        absent = [flag.names[0] for flag in known if flag.names not in (f.names for f in own)]
        if len(shared) > len(absent):
            exceptions = f", but for {_listed(absent)}" if absent else ""
            parts.append(f"It takes the flags of [`reconstruct`](#agtv-reconstruct){exceptions}.")
        elif shared:
            parts.append(
                f"It takes these of [`reconstruct`](#agtv-reconstruct): {_listed(shared)}."
            )
    return "\n\n".join(parts)


def _listed(names):
    return ", ".join(f"`{name}`" for name in names)


def _table(flags):
    rows = ["| Flag | Meaning |", "| --- | --- |"]
    for names, options in flags:
        parser = argparse.ArgumentParser(prog="", add_help=False)
        action = parser.add_argument(*names, **options | {"required": False})
        values = parser.format_usage().strip()[:-1].partition(f"[{names[0]}")[2]
        values = "" if action.nargs == 0 else " ".join(["", *values.split()])
        spelled = "<br>".join(f"`{name}{values}`" for name in action.option_strings)
        rows.append(f"| {spelled} | {options['help']} |")
    return "\n".join(rows)


def on_page_markdown(markdown, page, **_):
    own = page.file.src_uri
    if own.startswith("reference/") and ":::" in markdown:  # a word's own page should come first
        page.meta["search"] = {"boost": 0.3}
    source = next((path for path, each in OUTSIDE.items() if each == own), f"docs/{own}")

    def in_site(link):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        return "](" + get_relative_url(OUTSIDE.get(target, target.removeprefix("docs/")), own)

    markdown = re.sub(r"\]\((?!https?:)([^)#]+)", in_site, markdown)
    return re.sub("<!-- commands -->", lambda _: _commands(), markdown)


def on_page_content(content, page, files, **_):
    """Formulas become MathML, which needs no script; a docstring's `docs/...` becomes a link."""

    def typeset(found):
        display = "block" if found[1] == "div" else "inline"
        mathml = convert(html.unescape(found[2]), display=display)
        mathml = re.sub("<mi>(sin|cos|log)</mi>", r"<mo>\1</mo>", mathml)  # for the space about it
        return f'<{found[1]} class="arithmatex">{mathml}</{found[1]}>'

    def linked(found):
        target = files.get_file_from_path(found[1])
        title = target.content_string.partition("\n")[0].removeprefix("# ")
        return f'<a href="{target.url_relative_to(page.file)}">{title}</a>'

    formula = r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>'
    content = re.sub(formula, typeset, content, flags=re.S)
    return re.sub(r"<code>docs/([\w/-]+\.md)</code>", linked, content)
