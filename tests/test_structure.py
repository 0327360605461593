"""What import-linter cannot hold."""

import ast

from support import ROOT

from dacoupler.ensemble.members import Role

FLAGS = {"central", "has_ensemble", "takes_model_error_as", "is_static", "knows_forecast_spread"}
FLAGS |= {"smooths", "keeps_covariance", "weighs_members"}
KINDS = {"Filter", "Iterative"}
MODULES = {
    str(path.relative_to(ROOT / "dacoupler")): ast.parse(path.read_bytes()) for path in ROOT.glob("dacoupler/**/*.py")
}


def modules_with(is_wanted):
    return {name for name, tree in MODULES.items() if any(map(is_wanted, ast.walk(tree)))}


def asks_for_a_flag(node):
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
        return any(kind in ast.unparse(node.args[1]) for kind in KINDS)
    if not isinstance(node, ast.Attribute) or node.attr not in FLAGS:
        return False
    # An ensemble has a `central` too, and sampling is told whether it `is_static`.
    return node.attr not in ("central", "is_static") or ast.unparse(node.value).endswith("scheme")


def compares_a_name_with_a_role(node):
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr == "isdecimal" and "name" in ast.unparse(node.func.value)
    sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
    words = {each.value for side in sides for each in ast.walk(side) if isinstance(each, ast.Constant)}
    return bool(words & set(Role)) and any(ast.unparse(side).endswith(("name", "member")) for side in sides)


def test_the_flags_of_a_scheme_are_asked_for_in_five_modules():
    assert modules_with(asks_for_a_flag) == {
        "schemes/scheme.py",
        "experiment/sections.py",
        "ensemble/composition.py",
        "analysis/observe.py",
        "cycle/suitability.py",
    }


def test_only_the_migration_of_old_run_folders_reads_a_role_from_a_name():
    # The snapshots' own folders are named by numbers.
    assert modules_with(compares_a_name_with_a_role) == {"store/members.py", "store/snapshots.py"}
