def as_text(p):
    return repr(p)


def as_latex(p):
    return None
