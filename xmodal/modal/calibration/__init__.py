"""The Monte Carlo response and variance of the estimator on a masked or filtered sky.

The *response* is the mean score of a template on skies with f_NL = 1. These terms are used for it:

source
    One template, or all points of a scan, expanded closely enough to be injected (`sources`).
part
    The share of a template that lies in one triplet of fields.
stratum
    The parts with so many B legs, simulated apart to keep E out of their noise (`strata`).
probe
    One of the few mixtures of a source's parts whose responses give those of all (`probes`).
round
    One Monte Carlo realisation: one probe, injected into one pair of Gaussian skies (`response`,
    `sky_pairs`).
aim
    The mean scores that the rounds of a source are to measure, and how accurately (`aims`).
pass
    A set of rounds whose size follows from the errors of all earlier ones (`rounds`).

`statistics` averages the rounds, and `response_matrix` assembles the response from those averages.
The variance comes from *pools* of Gaussian skies (`pools`, `variance`).
"""
