"""Compilation, vectors, tasks, trees and walkers. Nothing here knows any science."""
