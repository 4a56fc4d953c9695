"""Sphinx's settings."""

project = html_title = "thesis_lib"
author = "the thesis_lib authors, after J. Kůdela (2019)"
extensions = ["myst_nb", "sphinx.ext.mathjax"]

nb_execution_mode = "off"
nb_merge_streams = True
nb_code_prompt_show, nb_code_prompt_hide = "Show the code", "Hide the code"
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
myst_update_mathjax = False
smartquotes = False
highlight_language = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_theme_options = {
    "use_download_button": False,
    "use_fullscreen_button": False,
    "navbar_persistent": [],
    "article_header_end": ["article-header-buttons"],
    "footer_content_items": [],
}
html_context = {"default_mode": "light"}  # The figures have a white ground.
html_static_path = ["static"]
html_css_files = ["book.css"]
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
html_show_search_summary = False  # A page that was opened from a file may not fetch another.

mathjax_path = "mathjax/MathJax.js?config=TeX-AMS-MML_HTMLorMML-full"
mathjax2_config = {
    "tex2jax": {"ignoreClass": "bd-container", "processClass": "math"},  # Dollars elsewhere stay text.
    "HTML-CSS": {
        "availableFonts": [],
        "webFont": "STIX-Web",
        "preferredFont": None,
        "imageFont": None,
        # MathJax's own placeholder is the address about:blank, which browsers report as an error.
        "styles": {"@font-face": {"src": "local('MathJax_Blank')"}},
    },
    "TeX": {"noErrors": {"disabled": True}, "noUndefined": {"disabled": True}},
    "fast-preview": {"disabled": True},
    "messageStyle": "none",
    "showMathMenu": False,
}
