class Waiting:
    pass
