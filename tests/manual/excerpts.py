"""Prints the manual's C++ as one unit, but for what it quotes from examples/."""

import re

from pages import WRITTEN, blocks, is_quoted

# What a page may take as given.
GIVEN = """
namespace ml = mlsgd;
const ml::Box<2> mesh({.cells = 16});
const ml::Distributed controls(mesh);
const auto field = ml::matern(mesh, {});
const auto pde = ml::lognormal_diffusion(controls, {});
const ml::Problem problem(controls, field, pde);
ml::Multilevel estimator(problem);
ml::Vector y, z, other_z, weights, g;
"""
INCLUDE = re.compile(r"^#include (<.*>).*\n", re.MULTILINE)

excerpts = [(page, code) for page in WRITTEN for code in blocks(page, "cpp")
            if not is_quoted(INCLUDE.sub("", code), "examples", "*.[ch]pp")]
for name in sorted({"<mlsgd/mlsgd.hpp>", *INCLUDE.findall("".join(code for _, code in excerpts))}):
    print("#include", name)
print(GIVEN)
for number, (page, code) in enumerate(excerpts):
    print(f"void in_{page.stem}_{number}() {{\n{INCLUDE.sub('', code)}}}\n")
