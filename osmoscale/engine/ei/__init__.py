"""Empirical interpolation (EI) of functions of the snapshots, which is the hyper-reduction that training does.

The textbook greedy passes over all snapshots for each point that it picks. Here it runs on a *sketch*, a sample of the
function's values. A *check* then measures the result on the snapshots, and its worst places join the sketch. This
repeats until a check of everything finds the interpolant within its tolerance.

To be read in this order:

    functions       what is interpolated, and how its points and snapshots are numbered
    greedy          the algorithm, on one matrix of values
    sketch          evaluating the sketches on the workers, and running the greedy there
    basis           the basis vectors, which are computed from the picked snapshots where they are needed
    findings        what a check is asked, and what it answers; `peaks` are its worst places
    check           the driver's side of a check; `residuals` is the workers'
    state           one function's progress, and the rules for its next step
    interpolation   the loop over all that, which returns an `interpolant` for each function
"""
