"""``cvxdag certify``: a graph's objective, and a lower bound over all DAGs."""

import math
from argparse import Namespace

from cvxdag.backends.run import Run
from cvxdag.cli.settings import FORMULATION, given, knowledge, read_data, show_notes
from cvxdag.cli.terminal import Exit, say
from cvxdag.core.text import printable
from cvxdag.errors import InputError
from cvxdag.exports.graph_files import is_saved_result, read_graph
from cvxdag.recipes.presets import Preset, formulate
from cvxdag.results.certificate import Certificate
from cvxdag.results.result import load


def run(args: Namespace) -> Exit:
    """Judge a candidate on data, or recheck a saved result alone."""
    if "candidate" not in args:
        return _recheck(args)
    time_limit = getattr(args, "time_limit", None)
    # These refuse a bad limit or formulation before the data are read.
    Run(time_limit)
    Preset.from_arguments(given(args, FORMULATION))
    constraints, dataset = knowledge(args), read_data(args)
    found = read_graph(args.candidate, dataset.names, getattr(args, "lags", None))
    if "transpose" in args:
        found = found.transposed()
    stored = {} if found.result is None else found.result.settings
    settings = {name: stored[name] for name in FORMULATION if name in stored}
    if "penalty" in args and args.penalty != stored.get("penalty", "lasso"):
        # The strength of a lasso is no price for an edge, and a price is no strength.
        settings |= {"lambda_w": None, "lambda_a": None}
    settings |= given(args, FORMULATION) | {"lags": len(found.A)}
    problem = formulate(dataset, constraints=constraints, **settings)
    show_notes(args, problem.design.notes[len(dataset.notes) :])
    certificate = problem.certify(found.W, found.A, time_limit)
    terms = [repr(term) for term in problem.constraints]
    if found.result is not None and not (
        terms == list(stored.get("constraints", terms))
        and math.isclose(certificate.objective, found.result.objective, rel_tol=1e-6)
    ):
        say(
            "warning: this is not the problem that the saved result solved, which was "
            f"{stored.get('objective')} subject to {', '.join(stored.get('constraints', []))}, "
            f"with the objective {found.result.objective:.8g}. For that one, give the same data, "
            "reading options, prior knowledge and limits"
        )
    print(f"minimise     {problem.objective!r}, with lags={problem.P}")
    print(f"subject to   {printable(', '.join(terms))}")
    return _print_certificate(certificate, args)


def _recheck(args: Namespace) -> Exit:
    if len(args.files) > 1 or not is_saved_result(args.files[0]):
        raise InputError(
            "Give the graph to judge with --candidate. Only a saved result, such as the "
            "result.cvxdag of learn --out, can be rechecked alone."
        )
    if unused := sorted(vars(args).keys() - {"command", "files", "gap", "quiet"}):
        raise ValueError(
            f"--{unused[0].replace('_', '-')} needs data: cvxdag certify FILE --candidate RESULT"
        )
    certificate = load(args.files[0]).certificate
    if certificate.evidence is not None and certificate.verify():
        code = _print_certificate(certificate, args)
        print("verified     yes: the objective and the bound were recomputed")
        return code
    if certificate.evidence is None:
        print(
            "verified     no: the file holds no evidence for a lower bound. Fit with --certify, "
            "or run cvxdag certify FILE --candidate RESULT"
        )
    else:
        print("verified     no: the stored claims do not follow from the stored evidence")
    return Exit.NOT_VERIFIED


def _print_certificate(certificate: Certificate, args: Namespace) -> Exit:
    print(printable(str(certificate), keep="\n"))
    if not certificate.feasible:
        return Exit.INFEASIBLE
    wide = certificate.gap > getattr(args, "gap", math.inf) and not certificate.optimal
    return Exit.GAP_TOO_WIDE if wide else Exit.DONE
