import os
from functools import cache
@cache
def K(k,d): return type(d)(os.environ.get("K_"+k,d))
