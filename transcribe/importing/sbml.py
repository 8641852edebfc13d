def from_sbml(source, controls):
    raise NotImplementedError
