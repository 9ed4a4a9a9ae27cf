"""The modal coefficients β of a sky, their gradient, and their linear term.

All three are integrals over the sphere of products of three filtered maps. The entry points are in
`form`, `gradient` and `linear_term`; docs/kernels.md describes the algorithm. The modules share
these terms, besides *leg*, *mode* and *term* of `xmodal.core.modes`:

- A *row* is a real map: the real or imaginary part of one filtered map. Its *kind* says which part,
  and of which spin.
- A *pair* is a real map too: the real or imaginary part of a product of two filtered maps.
- A *lane* is one element of a vector register. Each lane works on one ring of latitude and its
  mirror image in the equator, so a *register of rings* is as many rings as there are lanes.
- The *phases* of a ring are its Fourier coefficients, and an *order* is a value of m.
- A *chunk* is `CHUNK` consecutive pixels of each lane.
"""
