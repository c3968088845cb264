"""Points in memory: transforms, distances, k-d trees and outlines."""
