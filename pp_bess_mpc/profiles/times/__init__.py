"""Which moment does each row stand for?"""
