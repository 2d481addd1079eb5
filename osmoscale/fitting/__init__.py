"""Fitting a model's parameters to measured volumes, with intervals and the reasons to doubt them.

`api.fit` goes through these modules in turn:

    tables, columns, measurements   read and check a lab's data
    likelihood, weights             find the best parameters, and their intervals
    diagnostics, confirmation       look for reasons to doubt them: in the residuals, and in the model's own errors
    results, picture                give all that to the user
"""
