def with_step(scope, statement, every, after):
    raise NotImplementedError
