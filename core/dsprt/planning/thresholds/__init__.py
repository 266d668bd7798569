"""Thresholds that deliver the error rates asked for. Start at `choice`.

Given thresholds, Wald's and the paper's (`paper`) are formulas. All others are calibrated.

For sprt, a node's *height* in a trial is its highest statistic before it decides rightly. It errs
if that reaches the threshold, so the heights' distribution gives its error rate at every threshold.

    cut_off       raises thresholds where only early decisions are left
    calibration   picks the method, which gives `estimates`
    rounds        the method for any scheme, model, fault and scale. It repeats
    subset        subset simulation, which reaches rare heights level by level. It changes
                  trials a little at a time, as `simulation.paths` describes
    heights       reads rates and thresholds off the sample

Two accelerators use importance sampling in its place, where the statistic's form is known. They
take under a second, and one test holds them to the general method. Both fill in a `curve`.

    sums          sums of LLRs
    consensus     `ca` without faults, by a `mixture` of tilts

For cusum, `run_length` simulates the time to a false alarm, in each of the `regimes` of faults.
`symmetry` lets one estimate serve several nodes, or both hypotheses.
"""
