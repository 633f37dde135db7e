"""The method's constants."""


class T:
    narrow = 10.0
    width = 1e9
    far = 10.0
    push = 1.0
    least = 1.0
    gen = 1e3
    free = 1e-2
    curv = 1.0
    c = 1e-9
    reg = 1e-9
    rho = 1e-4
    kappa = 0.03
    split = 1
    frac = 0.0
    gond = 0
    beta = 0.01
    sec = 1
    floor = 1e-4
    a = 3
    spread = 1e4
    passes = 2
    eta = 0.05
    cf = 0.99
    lag = 1e-4
    damp = 1e4
    rw = 1e-4
    trust = 3
    enough = 0.8
    more = 0.15
