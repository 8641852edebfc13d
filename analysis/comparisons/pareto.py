def pareto():
    raise NotImplementedError
