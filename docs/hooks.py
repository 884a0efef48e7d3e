"""For MkDocs: put the files that the manual links to, beside `docs/`, into the site too."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files: Any, config: Any) -> Any:
    for pattern in ("examples/**/*.*", "notebooks/*.ipynb", "deploy/**/*", "benchmarks/README.md"):
        for path in ROOT.glob(pattern):
            if path.is_file() and "__pycache__" not in path.parts:
                files.append(
                    File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, False)
                )
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if "/" in page.file.src_uri:
        return markdown.replace("../docs/", "../")
    markdown = re.sub(r"^(```\w+) file=\S+", r"\1", markdown, flags=re.MULTILINE)
    return markdown.replace("](../", "](")
