"""The compiled time loop. It sees only the records that `arrays` describes.

Read `loop` first: it follows one step from the model to the accepted result.
"""
