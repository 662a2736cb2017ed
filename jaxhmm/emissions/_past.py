"""The names under which a family finds the past, and its unit's class, among its covariates."""

CLASS = "[class]"


def earlier_state(lag: int) -> str:
    return f"state[-{lag}]"


def earlier_response(lag: int, column: int = 0) -> str:
    return f"y{column or ''}[-{lag}]"


def earlier_covariate(name: str, lag: int) -> str:
    return f"x[-{lag}].{name}"
