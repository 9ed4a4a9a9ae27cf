"""A label that means something in HTML, LaTeX, mathtext and a spreadsheet."""

AWKWARD = r'=<i>"a",b</i>&$\x_1$%'
