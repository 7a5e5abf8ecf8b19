"""Finite fields as tables, and the little number theory that the constructions need."""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np


class GaloisField(NamedTuple):
    """GF(q) on the codes 0 to q − 1, whose digits in base p are the coefficients of a polynomial."""

    add: np.ndarray  # (q, q)
    multiply: np.ndarray  # (q, q)
    powers: np.ndarray  # (q − 1,): 1, x, x², ... for a primitive element x

    def dot(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The matrix product over the field."""
        total = np.zeros((len(rows), columns.shape[1]), dtype=int)
        for left, right in zip(rows.T, columns, strict=True):
            total = self.add[total, self.multiply[np.ix_(left, right)]]
        return total


def prime_factors(number: int) -> dict[int, int]:
    """Each prime factor with its exponent."""
    factors: dict[int, int] = {}
    prime = 2
    while number > 1:
        prime = prime if prime * prime <= number else number
        while number % prime == 0:
            factors[prime] = factors.get(prime, 0) + 1
            number //= prime
        prime += 1
    return factors


def is_prime_power(number: int) -> bool:
    return len(prime_factors(number)) == 1


def divisors(number: int) -> list[int]:
    return [each for each in range(1, number + 1) if number % each == 0]


def addition_table(*moduli: int) -> np.ndarray:
    """Addition in the product of cyclic groups of these orders. The last is the lowest digit of a code."""
    digits = np.indices(moduli).reshape(len(moduli), -1)
    return np.asarray(np.ravel_multi_index(tuple(digits[:, :, None] + digits[:, None, :]), moduli, mode="wrap"))


@lru_cache(maxsize=16)
def galois_field(order: int) -> GaloisField:
    ((prime, degree),) = prime_factors(order).items()
    # Try each rule xⁿ = (a polynomial of lower degree) until the powers of x run through every non-zero element.
    rules = (rule for rule in itertools.product(range(prime), repeat=degree) if rule[0])
    candidates = (_powers_of_x(rule, prime) for rule in rules)
    # The polynomial is primitive if the powers of x are all of the field but zero.
    powers = next(each for each in candidates if len(set(each)) == order - 1)
    exponents = np.arange(order - 1)
    multiply = np.zeros((order, order), dtype=int)
    multiply[np.ix_(powers, powers)] = np.array(powers)[(exponents[:, None] + exponents) % (order - 1)]
    return GaloisField(addition_table(*[prime] * degree), multiply, np.array(powers))


def _powers_of_x(rule: tuple[int, ...], prime: int) -> list[int]:
    element = [1] + [0] * (len(rule) - 1)
    codes = []
    for _ in range(prime ** len(rule) - 1):
        codes.append(sum(digit * prime**place for place, digit in enumerate(element)))
        element = [(low + element[-1] * each) % prime for low, each in zip([0, *element[:-1]], rule, strict=True)]
    return codes
