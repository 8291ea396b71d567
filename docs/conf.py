"""Sphinx's settings. `make site` builds the manual into build/site."""

project = "bms-edge"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
default_role = "literal"
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True


def setup(app):
    # A named tuple's fields are described by their class, and have only "Alias for field number 0" themselves.
    app.connect("autodoc-skip-member", lambda _app, _what, _name, member, *_: _is_alias(member) or None)


def _is_alias(member):
    return str(getattr(member, "__doc__", "")).startswith("Alias for field")
