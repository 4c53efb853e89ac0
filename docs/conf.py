"""Sphinx settings for ``make docs``."""

project = html_title = "jaxsim"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "inherited-members": "Module,BaseException"}
autodoc_preserve_defaults = True
autodoc_typehints = "none"


def setup(app):
    def is_jaxs_own(_app, _what, _name, member, *_):
        return (getattr(member, "__module__", None) or "").startswith("jax.") or None

    app.connect("autodoc-skip-member", is_jaxs_own)
