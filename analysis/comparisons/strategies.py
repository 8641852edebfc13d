def strategies():
    raise NotImplementedError
