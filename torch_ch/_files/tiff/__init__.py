"""TIFF. From the bottom up:

container.py     directories, their entries and their strips or tiles, as bytes
planes.py        the pixels of one directory
pictures.py      which masks and reduced copies belong to which page
descriptions.py  what ImageJ, OME and tifffile say of a stack
reader.py        a file as pages
rewriter.py      those pages back into a new file that is like the old one
writer.py        any other pages as a TIFF
"""
