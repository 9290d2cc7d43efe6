// These are DFTs in registers. `butterfly{r}` replaces v0 to v{r-1} by V[k] = Σ v[n] exp(-2πi n k / r), for
// each r up to LARGEST that has STEPS. Step s has the prime length P[4r+s], and the steps before it multiply
// to D[4r+s]. The compiler evaluates `sin` and `cos` here, so the device's accuracy does not matter.

#include complex

#for n in LARGEST
var<private> v${n}: vec2f;
#end

#for r in LARGEST+1
#if STEPS[r]
fn butterfly${r}() {
    #for n in r
    const root${n} = vec2f(cos(6.283185307179586 * ${n} / ${r}), -sin(6.283185307179586 * ${n} / ${r}));
    let u0_${n} = v${n};
    #end
    #for s in STEPS[r]
    #let prime P[4*r+s]
    #let done D[4*r+s]
    #for m in r/prime
    #for p in prime
    #if p*(m%done)
    let t${s}_${m}_${p} = mul(u${s}_${m+p*r/prime}, root${p*(m%done)*r/done/prime});
    #else
    let t${s}_${m}_${p} = u${s}_${m+p*r/prime};
    #end
    #end
    #for q in prime
    let u${s+1}_${(m-m%done)*prime+m%done+q*done} = t${s}_${m}_0
        #if prime%2
        #for p in prime/2
        + (t${s}_${m}_${p+1} + t${s}_${m}_${prime-1-p}) * root${(p+1)*q%prime*r/prime}.x
        #if q
        + (t${s}_${m}_${p+1} - t${s}_${m}_${prime-1-p}).yx * (vec2f(-1.0, 1.0) * root${(p+1)*q%prime*r/prime}.y)
        #end
        #end
        #else
        + t${s}_${m}_1 * (1.0 - 2.0 * ${q})
        #end
        ;
    #end
    #end
    #end
    #for n in r
    v${n} = u${STEPS[r]}_${n};
    #end
}
#end
#end

// Multiplies each value n by exp(2πi n turns). Each power is the product of two of half its exponent.
fn twiddle(turns: f32) {
    let w1 = cis(turns);
    #for n in LARGEST-2
    let w${n+2} = mul(w${(n+2)/2}, w${(n+3)/2});
    #end
    #for n in LARGEST-1
    v${n+1} = mul(v${n+1}, w${n+1});
    #end
}
