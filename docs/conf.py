"""The site that `make docs` builds. Its pages are also meant to be read in the repository."""

import os
from importlib import metadata
from pathlib import Path

project = html_title = "numpyro-frflow"
release = metadata.version(project)

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
smartquotes = False

default_role = "code"
autodoc_member_order = "bysource"
autodoc_mock_imports = ["pymc", "pytensor"]
autodoc_typehints = "none"

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
# A page cannot show a live widget, so the progress bar is text, and tqdm need not say so.
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"


def make_readme_the_front_page(app, name, source):
    if name == "index":
        readme = Path(app.srcdir).with_name("README.md").read_text()
        source[0] = readme.replace("](docs/", "](").replace('src="docs/', 'src="') + source[0]
        source[0] = source[0].replace("](CHANGELOG.md", "](changelog.md")
    source[0] = source[0].replace("](../README.md", "](index.md")


def setup(app):
    app.connect("source-read", make_readme_the_front_page)
