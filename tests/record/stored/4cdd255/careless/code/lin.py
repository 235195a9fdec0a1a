"""A synthetic model whose root is a = 0.3, b = 0.7."""


def moments(params):
    a, b = params["a"], params["b"]
    return {"sum": a + b, "cubic": (a + b) * b * b}
