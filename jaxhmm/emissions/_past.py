"""The covariate names under which a family reads earlier values and its unit's latent class."""

CLASS = "[class]"


def earlier_state(lag: int) -> str:
    return f"state[-{lag}]"


def earlier_response(lag: int, column: int = 0) -> str:
    return f"y{column or ''}[-{lag}]"


def earlier_covariate(name: str, lag: int) -> str:
    return f"x[-{lag}].{name}"
