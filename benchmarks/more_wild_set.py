"""The 53 least-squares problems of Moré and Wild (2009): 22 functions, sizes and starts.

The first 18 functions are from Moré, Garbow and Hillstrom (1981), and the rest from CUTEr.
"""

import numpy as np
from numpy import arange, array, cos, exp, sin, sqrt


def _numbers(text, unit=1.0):
    return array(text.split(), dtype=float) * unit


_BARD = _numbers("14 18 22 25 29 32 35 39 37 58 73 96 134 210 439", 1e-2)
_KOWALIK_U = _numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
_KOWALIK = _numbers("1957 1947 1735 1600 844 627 456 342 323 235 246", 1e-4)
_MEYER = _numbers(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)
_OSBORNE_1 = _numbers(
    "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478 "
    "467 457 448 438 431 424 420 414 411 406",
    1e-3,
)
_OSBORNE_2 = _numbers(
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 "
    "694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 "
    "708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54",
    1e-3,
)
_HEART = array([-0.69 - 0.044j, -1.57 - 1.31j, -2.65 + 2j, -12.6 + 9.48j])


def full_rank(x):
    return np.pad(x, (0, 45 - x.size)) - 2 * x.sum() / 45 - 1


def rank_one(x):
    return arange(1, 36) * (arange(1, x.size + 1) @ x) - 1


def rank_one_with_zeros(x):
    return np.append(arange(34), 0) * (arange(2, x.size) @ x[1:-1]) - 1


def rosenbrock(x):
    return array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def helical_valley(x):
    turn = (np.arctan2(x[1], x[0]) / (2 * np.pi) + 0.25) % 1 - 0.25
    return array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def powell_singular(x):
    a, b, c, d = x
    return array([a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2])


def freudenstein_roth(x):
    return x[0] + array([np.polyval([-1, 5, -2, -13], x[1]), np.polyval([1, 1, -14, -29], x[1])])


def bard(x):
    u = arange(1, 16)
    return _BARD - x[0] - u / (x[1] * (16 - u) + x[2] * np.minimum(u, 16 - u))


def kowalik_osborne(x):
    u = _KOWALIK_U
    return _KOWALIK - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def meyer(x):
    return x[0] * exp(x[1] / (arange(50, 130, 5) + x[2])) - _MEYER


def watson(x):
    t, curve = arange(1, 30) / 29, np.polynomial.Polynomial(x)
    return np.append(curve.deriv()(t) - curve(t) ** 2 - 1, (x[0], x[1] - x[0] ** 2 - 1))


def box(x):
    t = arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def jennrich_sampson(x):
    i = arange(1, 11)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def brown_dennis(x):
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def chebyquad(x):
    integrals = [1 / (1 - k * k) if k % 2 == 0 else 0 for k in range(1, x.size + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, x.size).mean(axis=0)[1:] - integrals


def brown_almost_linear(x):
    return np.append(x[:-1] + x.sum() - x.size - 1, x.prod() - 1)


def osborne_1(x):
    t = 10 * arange(33)
    return _OSBORNE_1 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def osborne_2(x):
    t = arange(65) / 10
    return _OSBORNE_2 - x[0] * exp(-t * x[4]) - exp(-x[5:8] * (t[:, None] - x[8:]) ** 2) @ x[1:4]


def bdqrtic(x):
    return np.append(3 - 4 * x[:-4], np.correlate(x[:-1] ** 2, [1, 2, 3, 4]) + 5 * x[-1] ** 2)


def cube(x):
    return np.append(x[0] - 1, 10 * (x[1:] - x[:-1] ** 3))


def mancino(x):
    i = arange(1, x.size + 1)
    v = sqrt(x[:, None] ** 2 + i[:, None] / i)
    return 1400 * x + (i - 50) ** 3 + (v * (sin(np.log(v)) ** 5 + cos(np.log(v)) ** 5)).sum(axis=1)


def heart(x):
    moments, places = x[:2] + 1j * x[2:4], x[4:6] + 1j * x[6:]
    return (places ** arange(4)[:, None] @ moments - _HEART).view(float)


def _mancino_start(size):
    return -8.710996e-4 * mancino(np.zeros(size))


# Each function and start, and whether ten times that start is a problem too.
_TABLE = [
    (full_rank, [1] * 9, True),
    (rank_one, [1] * 7, True),
    (rank_one_with_zeros, [1] * 7, True),
    (rosenbrock, [-1.2, 1], True),
    (helical_valley, [-1, 0, 0], True),
    (powell_singular, [3, -1, 0, 1], True),
    (freudenstein_roth, [0.5, -2], True),
    (bard, [1, 1, 1], True),
    (kowalik_osborne, [0.25, 0.39, 0.415, 0.39], False),
    (meyer, [0.02, 4000, 250], False),
    *((watson, [0.5] * n, True) for n in (6, 9, 12)),
    (box, [0, 10, 20], False),
    (jennrich_sampson, [0.3, 0.4], False),
    (brown_dennis, [25, 5, -5, -1], True),
    *((chebyquad, arange(1, n + 1) / (n + 1), False) for n in range(6, 12)),
    (brown_almost_linear, [0.5] * 10, False),
    (osborne_1, [0.5, 1.5, 1, 0.01, 0.02], False),
    (osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], True),
    *((bdqrtic, [1] * n, False) for n in (8, 10, 11, 12)),
    *((cube, [0.5] * n, False) for n in (5, 6, 8)),
    *((mancino, _mancino_start(n), n in (5, 12)) for n in (5, 8, 10, 12)),
    (heart, [-0.3, -0.39, 0.3, -0.344, -1.2, 2.69, 1.59, -1.5], True),
]
PROBLEMS = [
    (f"{function.__name__}/{len(x0)}/{factor}", function, factor * array(x0, dtype=float))
    for function, x0, twice in _TABLE
    for factor in (1, 10)[: 1 + twice]
]
"""The name, residual function and start of each."""
