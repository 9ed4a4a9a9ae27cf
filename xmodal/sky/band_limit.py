"""How far beyond lmax the sky has to be modelled once a mask couples multipoles."""


def coupling_margin(lmax: int) -> int:
    """Return the number of multipoles above `lmax` from which a mask moves much signal below it.

    A simulation or a model of a masked sky should therefore reach at least
    ℓ = lmax + coupling_margin(lmax). The margin is a rule of thumb, the same for every mask.
    """
    return 32 + lmax // 8
