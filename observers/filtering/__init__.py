"""What the methods share.

Nothing here solves a game:

    kalman        the filter and the smoother
    smooth_error  an error of measurement that lasts
    noise         the white noise, estimated from the samples
    samples       the recent observations, each with its weight
    screening     which of them are faulty
"""
