def from_ode(f, initial, parameters, controls, name):
    raise NotImplementedError
