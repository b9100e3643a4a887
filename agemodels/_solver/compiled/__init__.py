"""The inner loops. They see only the arrays that `arrays.py` describes.

Read `steps.py` first: it follows one step from the model to the accepted result.
"""
