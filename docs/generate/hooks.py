"""MkDocs hooks: fill in the two generated references, and add the pages from outside docs/ and the code's colours."""

import re
from pathlib import Path

# MkDocs puts this folder on the path.
import commands
import python_names
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

GENERATED = {"reference/commands.md": commands.reference, "reference/python.md": python_names.reference}
# What follows this line in those pages is for readers of the plain Markdown, and the site replaces it.
MARKER = "<!-- The site replaces the rest of this page. -->"


def on_files(files, config):
    root = Path(config.config_file_path).parent
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        text = (root / name).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name.lower(), content=text))
    for card in sorted(root.glob("saved_models/*/README.md")):
        text = card.read_text(encoding="utf-8").replace("](../../docs/", "](../")
        files.append(File.generated(config, f"cards/{card.parent.name}.md", content=text))
    colours = HtmlFormatter(style="friendly").get_token_style_defs(".codehilite")
    files.append(File.generated(config, "generate/code.css", content="\n".join(colours)))
    return files


def on_page_markdown(markdown, page, **_):
    if generate := GENERATED.get(page.file.src_uri):
        introduction, _ = markdown.split(MARKER)
        return introduction + generate()
    return re.sub(r"\.\./saved_models/(\w+)/README\.md", r"cards/\1.md", markdown)
