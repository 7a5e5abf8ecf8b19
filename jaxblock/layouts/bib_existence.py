"""Reasons why a balanced incomplete block design cannot exist.

There are v treatments in b blocks of k. Each treatment has r plots, and each pair meets λ (`concurrence`) times.
"""

import math

from jaxblock.layouts.galois import prime_factors

# (v, k, λ) that pass every test below, with the authors of the exhaustive search that rules each out.
_SEARCHED_IN_VAIN = {
    (111, 11, 1): "Lam, Thiel and Swiercz",
    (46, 6, 1): "Houghten, Thiel, Janssen and Lam",
    (22, 8, 4): "Bilous and others",
}


def sizes(v: int, k: int, concurrence: int) -> tuple[int, int]:
    """r and b."""
    r = concurrence * (v - 1) // (k - 1)
    return r, v * r // k


def least_concurrence(v: int, k: int) -> int:
    """The λ whose multiples make r and b whole numbers."""
    pairs_in_block = k * (k - 1)
    for_whole_r = (k - 1) // math.gcd(k - 1, v - 1)
    for_whole_b = pairs_in_block // math.gcd(pairs_in_block, v * (v - 1))
    return math.lcm(for_whole_r, for_whole_b)


def why_impossible(v: int, k: int, concurrence: int) -> str | None:
    """A clause that says why there is no such design, or None when nothing here rules it out."""
    if concurrence * (v - 1) % (k - 1):
        return f"each treatment would need λ(v − 1)/(k − 1) = {concurrence * (v - 1)}/{k - 1} plots, not a whole number"
    r, b = sizes(v, k, concurrence)
    if v * r % k:
        return f"{v * r} plots do not divide into blocks of {k}"
    if b < v:
        return f"it would have {b} blocks, fewer than its {v} treatments (Fisher's inequality)"
    if (v, k, concurrence) in _SEARCHED_IN_VAIN:
        return f"an exhaustive computer search found none ({_SEARCHED_IN_VAIN[v, k, concurrence]})"
    if b == v and (reason := _bruck_ryser_chowla(v, k, concurrence)):
        return reason
    has_smaller_complement = 2 <= v - k < k
    if has_smaller_complement and (reason := why_impossible(v, v - k, b - 2 * r + concurrence)):
        return f"its complement, in blocks of {v - k}, cannot: {reason}"
    if r == k + concurrence and concurrence <= 2 and (reason := why_impossible(b + 1, r, concurrence)):
        theorem = " (Hall and Connor)" if concurrence == 2 else ""
        return f"it would extend to {b + 1} treatments in {b + 1} blocks of {r}{theorem}, for which {reason}"
    return None


def _bruck_ryser_chowla(v: int, k: int, concurrence: int) -> str | None:
    order = k - concurrence
    if v % 2 == 0:
        if math.isqrt(order) ** 2 == order:
            return None
        return f"k − λ = {order} must be a square when blocks and treatments are equal and even (Bruck-Ryser-Chowla)"
    signed = concurrence if v % 4 == 1 else -concurrence
    # Hasse-Minkowski. The real place is solvable as k > λ, and the product formula then settles the prime 2.
    odd_primes = [prime for prime in prime_factors(order * concurrence) if prime > 2]
    if all(_hilbert_symbol(order, signed, prime) == 1 for prime in odd_primes):
        return None
    equation = f"x² = {order}y² {'+' if signed > 0 else '−'} {concurrence if concurrence > 1 else ''}z²"
    return f"{equation} has no solution in whole numbers but zero (Bruck-Ryser-Chowla)"


def _hilbert_symbol(a: int, b: int, prime: int) -> int:
    """(a, b) at an odd prime, as 1 or p − 1."""
    in_a = prime_factors(abs(a)).get(prime, 0)
    in_b = prime_factors(abs(b)).get(prime, 0)
    unit = (-1) ** (in_a * in_b) * (a // prime**in_a) ** in_b * (b // prime**in_b) ** in_a
    return pow(unit, (prime - 1) // 2, prime)
