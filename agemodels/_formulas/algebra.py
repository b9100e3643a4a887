"""Determinants, linear systems and spectral radii, in the form that a person would leave them in.

A sum of hazards such as λ + μ + γ is never multiplied out for its own sake. A matrix is first cut
into the strong components of its graph, so that what lies on no common cycle stays a factor.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection
from functools import cache

import numpy as np
import sympy
from sympy import Add, Expr, Matrix, Mul

from agemodels._numerics.graphs import components_in_order

# Factoring takes far longer with each further sum, and a long product seldom collapses anyway.
_MOST_SUMS_TO_FACTOR = 4
_MOST_TERMS_TO_FACTOR = 48
# A longer sum would fill pages, and the determinant is then easier to read as it stands.
_MOST_TERMS_TO_WRITE = 300


class SpectralRadius(sympy.Function):
    """The largest modulus of an eigenvalue of a matrix, where that has no closed form."""

    is_commutative = True

    def _latex(self, printer: sympy.printing.latex.LatexPrinter) -> str:
        return rf"\rho\left({printer.doprint(self.args[0])}\right)"


def blocks(matrix: Matrix) -> list[list[int]]:
    """The strong components of a matrix's graph, each after those that lead to it."""
    pattern = np.array([entry != 0 for entry in matrix], dtype=bool).reshape(matrix.shape)
    return [block.tolist() for block in components_in_order(pattern)] if pattern.size else []


def determinant(losses: Matrix, gains: Matrix, rates: Collection[Expr]) -> Expr:
    """det(losses − gains), as a sum in which polynomials in `rates` multiply everything else."""
    matrix, sums = losses - gains, {}
    for k in range(matrix.rows):
        hazard = Add(*(x for x in Add.make_args(losses[k, k]) if _split(x, rates)[1] == 1))
        if hazard.is_Add:
            sums[stand_in := sympy.Dummy()] = hazard
            matrix[k, k] = stand_in + (losses[k, k] - hazard) - gains[k, k]
    factors = []
    for block in blocks(matrix):
        try:
            expanded = _expanded_determinant(matrix[block, block], _MOST_TERMS_TO_WRITE)
            factors.append(_collected(expanded, sums, {*rates, *sums}))
        except OverflowError:
            factors.append(sympy.Determinant((losses - gains)[block, block].as_immutable()))
    return Mul(*factors)


def _expanded_determinant(matrix: Matrix, most_terms: float = math.inf) -> Expr:
    """By minors, each found once, in a polynomial ring. The matrix is sparse, and none divides."""
    ring, entries = sympy.sring(list(matrix))

    @cache
    def minor(columns: tuple[int, ...]) -> sympy.polys.rings.PolyElement:
        total, first = ring(int(not columns)), (matrix.rows - len(columns)) * matrix.rows
        for k, column in enumerate(columns):
            if entry := entries[first + column]:
                total += (-1) ** k * entry * minor(columns[:k] + columns[k + 1 :])
        if len(total) > most_terms:
            raise OverflowError
        return total

    return minor(tuple(range(matrix.rows))).as_expr()


def _split(term: Expr, rates: Collection[Expr]) -> tuple[Expr, Expr]:
    """A product as its numbers and rates, and the rest."""
    plain = Mul(*(x for x in Mul.make_args(term) if x.is_number or x.as_base_exp()[0] in rates))
    return plain, term / plain


def _collected(expanded: Expr, sums: dict[Expr, Expr], rates: set[Expr]) -> Expr:
    """Gather the terms that differ in rates alone, and then those with the same rates."""
    by_product = defaultdict(list)
    for term in Add.make_args(expanded):
        plain, product = _split(term, rates)
        by_product[product].append(plain)
    by_coefficient = defaultdict(list)
    for product, terms in by_product.items():
        by_coefficient[_shortest(Add(*terms), sums)].append(product)
    return Add(*(Mul(*factors, _nested(terms)) for factors, terms in by_coefficient.items()))


def _nested(products: list[Expr]) -> Expr:
    """Their sum, with the commonest factor taken out again and again, as in Horner's scheme."""
    counts = Counter(factor for product in products for factor in Mul.make_args(product))
    common = max(sorted(counts, key=sympy.default_sort_key), key=counts.__getitem__, default=None)
    if counts[common] < 2:
        return Add(*products)
    inside = [product / common for product in products if common in Mul.make_args(product)]
    outside = [product for product in products if common not in Mul.make_args(product)]
    return common * _nested(inside) + _nested(outside)


def _shortest(polynomial: Expr, sums: dict[Expr, Expr]) -> tuple[Expr, ...]:
    """The factors of a polynomial in rates and in stand-ins for `sums`, each in its shorter form.

    They are kept apart, since SymPy would multiply a sign into a lone sum.
    """
    shortened: list[Expr] = []
    for factor in Mul.make_args(sympy.factor_terms(polynomial)):
        forms = [factor.xreplace(sums)]
        if factor.is_Add and len(factor.free_symbols & set(sums)) <= _MOST_SUMS_TO_FACTOR:
            expanded = sympy.expand(forms[0])
            if len(Add.make_args(expanded)) <= _MOST_TERMS_TO_FACTOR:
                forms.append(sympy.factor(expanded))
        shortened += Mul.make_args(min(forms, key=sympy.count_ops))
    flips = [all(x.could_extract_minus_sign() for x in Add.make_args(f)) for f in shortened]
    factors = [-f if flip else f for f, flip in zip(shortened, flips, strict=True)]
    unsigned = sorted((f for f in factors if f != 1), key=sympy.default_sort_key)
    return (-1) ** sum(flips), *unsigned


def solve(losses: Matrix, gains: Matrix, inflows: Matrix, rates: Collection[Expr]) -> Matrix:
    """The x with losses x = gains x + inflows: component by component, by Cramer's rule."""
    found, moves = sympy.zeros(*inflows.shape), gains - losses
    for block in blocks(moves):
        arrivals = inflows[block, :] + moves[block, :] * found
        whole = determinant(losses[block, block], gains[block, block], rates)
        for (i, row), j in itertools.product(enumerate(block), range(len(block))):
            if arrivals[j, :].is_zero_matrix:
                continue
            # With this column replaced, the determinant is the cofactor.
            cut_losses, cut_gains = losses[block, block], gains[block, block]
            cut_losses[:, i] = sympy.eye(len(block))[:, j]
            cut_gains[:, i] = sympy.zeros(len(block), 1)
            found[row, :] += arrivals[j, :] * determinant(cut_losses, cut_gains, rates) / whole
    return found


def spectral_radius(matrix: Matrix) -> Expr:
    """That of a matrix with no negative entry."""
    radii = [_irreducible_radius(matrix[block, block]) for block in blocks(matrix)]
    radii = [radius for radius in dict.fromkeys(radii) if radius != 0] or [sympy.S.Zero]
    return radii[0] if len(radii) == 1 else sympy.Max(*radii, evaluate=False)


def _irreducible_radius(matrix: Matrix) -> Expr:
    size, trace = matrix.rows, matrix.trace()
    links = [entry for entry in matrix if entry != 0]
    if len(links) == size:  # one cycle, as from host to vector and back
        return sympy.root(Mul(*links), size)
    if _has_rank_below(matrix, 2):
        return trace
    if size == 2:
        (a, b), (c, d) = matrix.tolist()
        return (trace + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    if _has_rank_below(matrix, 3):
        pairs = itertools.combinations(range(size), 2)
        minors = (matrix[i, i] * matrix[j, j] - matrix[i, j] * matrix[j, i] for i, j in pairs)
        return (trace + sympy.sqrt(trace**2 - 4 * Add(*minors))) / 2
    return SpectralRadius(matrix.as_immutable(), evaluate=False)


def _has_rank_below(matrix: Matrix, order: int) -> bool:
    """Whether every minor of this order is 0, whatever the symbols and the divisors stand for."""
    divisors = {x: sympy.Dummy() for x in matrix.atoms(sympy.Pow) if x.exp.is_negative}
    polynomials = matrix.xreplace(divisors)
    choices = list(map(list, itertools.combinations(range(matrix.rows), order)))
    return all(_expanded_determinant(polynomials[i, j]) == 0 for i in choices for j in choices)
