"""Seeded problems with closed forms, drawn over wide ranges, against which the error bars are held.

A family is a module with a list `FORMS` of `forms.Form`. To add one, write it and name it in `draws.FAMILIES`.
"""
