"""What all terms are made of.

A `Term` is what the user asks for. From the rows it learns a `FittedTerm` (both in `base`), which
gives the solver plain arrays (`blocks`), and gives results its effect with a Jacobian
(`linearization`), in the rows as they are or in another `version` of the data. Most fitted terms
are a `Basis` at each level of ``by`` (`basis`). `sd_prior` is the prior of a component's variance.
"""

__all__ = ["base", "basis", "blocks", "linearization", "sd_prior", "version"]
