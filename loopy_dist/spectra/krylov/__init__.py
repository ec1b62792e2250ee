"""The kernel polynomial method (Weiße, Wellein, Alvermann and Fehske, Rev. Mod. Phys. 78, 275)."""
