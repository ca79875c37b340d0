package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/admin/analyze"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/mldsa"
)

func init() { register(newAnalyzeCommand) }

func newAnalyzeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "analyze",
		Short: "Compute what the paper's Irwin–Hall nonce loses with each signature",
		Long: `Compute the paper's χ² table for a nonce that is the sum of |S| small parts, from
exact integer counts. Quorate's keys never use that nonce: theirs is uniform, as
in FIPS 204, and loses nothing.

"outside" is the chance that a shifted coefficient takes a value that no nonce
takes, which χ² leaves out. "signatures" is how many signatures use up the whole
of the paper's security bound.`,
		Example: "  quorate analyze\n  quorate analyze --threshold 2,17,128 --json",
		Args:    cobra.NoArgs,
	}
	sizes := cmd.Flags().IntSlice("threshold", analyze.PaperSizes(), "`SIZES` |S| of the signing set")
	name := cmd.Flags().String("params", mldsa.MLDSA65.Name, "parameter `SET`")
	choices(cmd, "params", mldsa.MLDSA44.Name, mldsa.MLDSA65.Name, mldsa.MLDSA87.Name)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		p, err := mldsa.ParamsByName(*name)
		if err != nil {
			return fault.Input(err)
		}
		rows := make([]analyze.Result, len(*sizes))
		for k, size := range *sizes {
			if err := cmd.Context().Err(); err != nil {
				return err
			}
			if rows[k], err = analyze.IrwinHall(p, size); err != nil {
				return fault.Input(err)
			}
		}
		if *asJSON {
			return printJSON(cmd, struct {
				Params string           `json:"params"`
				Rows   []analyze.Result `json:"rows"`
			}{p.Name, rows})
		}
		printf(cmd, "%s: γ1 = %d, β = %d, %d coefficients", p, p.Gamma1, p.Beta, mldsa.N*p.L)
		printf(cmd, "%4s %11s %11s %10s %15s %10s", "|S|", "χ²", "Gaussian", "outside", "bits/signature", "signatures")
		for _, r := range rows {
			printf(cmd, "%4d %11.4e %11.4e %10s %15.5f %10d", r.SetSize, r.ChiSquared, r.Gaussian, fmt.Sprintf("2^%.1f", r.Log2Outside), r.LossBits, r.Signatures)
		}
		return nil
	}
	return cmd
}
